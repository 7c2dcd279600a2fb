"""`new`: a copy of a classic rule and of its config, to change."""

import keyword
import re
from importlib.util import find_spec
from pathlib import Path

from datamodules.errors import InputError
from lightning_app.config.files import read_config, shipped_configs
from lightning_app.config.signatures import source_of
from lightning_app.system.console import console, print_rows, program
from lightning_app.system.storage import write_bytes

_FOLDER = "classic/"


def classic_rules() -> list[str]:
    return [name.removeprefix(_FOLDER) for name in shipped_configs() if name.startswith(_FOLDER)]


def new(name: str, like: str) -> None:
    if (like := like.removeprefix(_FOLDER)) not in classic_rules():
        raise InputError(
            f"--like {like} is not a classic rule.\nChoose from: {', '.join(classic_rules())}."
        )
    stem = name.removesuffix(".py").replace("-", "_")
    code, config = Path(f"{stem}.py"), Path(f"{stem}.yaml")
    if not re.fullmatch(r"[A-Za-z]\w{0,80}", stem, re.ASCII) or keyword.iskeyword(stem):
        raise InputError(
            f'"{name}" cannot name a Python file.\nUse letters, digits and _, as in my_rule.'
        )
    for path in code, config:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already.\nChoose another name, or remove it.")
    if find_spec(stem) or Path(stem, "__init__.py").exists():
        raise InputError(
            f"Python has a module {stem} already, which would hide yours.\nTry my_{stem}."
        )

    template = shipped_configs()[_FOLDER + like]
    class_path = read_config(template)["model"]["class_path"]
    module, _, old = class_path.rpartition(".")
    source, title = (
        source_of(module),
        "".join(word[:1].upper() + word[1:] for word in stem.split("_")),
    )
    assert source
    text = source.read_text(encoding="utf-8")
    if keyword.iskeyword(title) or (title != old and re.search(rf"import .*\b{title}\b", text)):
        title += "Rule"
    write_bytes(code, text.replace(f"class {old}(", f"class {title}(").encode())
    write_bytes(
        config, template.read_text(encoding="utf-8").replace(class_path, f"{stem}.{title}").encode()
    )
    console.print(f"Wrote {code} and {config}, from {_FOLDER}{like}. The rule is in `plasticity`.")
    print_rows(
        {
            "train": f"{program()} fit --config {config}",
            "audit": f"{program()} audit --config {config} --out {stem}-audit",
        }
    )
