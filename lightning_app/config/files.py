"""Finding configs, and reading them however an editor saved them."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import InputError

MOST_BYTES, MOST_VALUES, MOST_DEPTH = 2**20, 20_000, 20


def shipped_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    packaged = Path(__file__).parents[1] / "configs"
    return packaged if packaged.is_dir() else packaged.parent.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    paths = sorted(shipped_folder().glob("*/*.yaml"))
    return {f"{path.parent.name}/{path.stem}": path for path in paths}


def find_config(name: str) -> Path:
    """A file, or a shipped config named like `impression/synthetic`."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_configs()
    if found := shipped.get(name.removeprefix("configs/").removesuffix(".yaml")):
        return found
    raise InputError(
        f"--config {name}: there is no such file.\n"
        f"Give a YAML file, or one of: {', '.join(shipped)}."
    )


def read_config(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise InputError(
            f"{path} is over 1 MB, too large for a config.\nGive --config a YAML file."
        )
    try:
        documents = yaml.load_all(_plain_spaces(_decode(content), path), _Loader)
        sections = [document for document in documents if document is not None]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise InputError(
            f"{path}, line {mark.line + 1 if mark else 1}: {error.problem}.\n"
            "Mend that line, or the one above it. Options are written as `name: value`."
        ) from None
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{path} is not YAML text.\nSave it as plain text in UTF-8.") from None
    if len(sections) != 1 or not isinstance(sections[0], dict):
        raise InputError(
            f"{path} does not hold one set of options.\n"
            "A config has sections such as `model:` and `data:`. Start from a shipped one."
        )
    return sections[0]


def read_value(text: str) -> Any:
    """One value, read as it would be in a config. Text that is not YAML stays text."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError):
        return text


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Each option under the name of its flag, such as `model.rate`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def number(text: str) -> int | float:
    """`2e6` is as good a count as 2000000."""
    if text.lstrip("+-").replace("_", "").isdecimal():
        return int(text.replace("_", ""))
    value = float(text.replace("_", ""))
    return int(value) if "e" in text.lower() and value.is_integer() and abs(value) < 1e16 else value


NUMBER = re.compile(r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?$")


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _plain_spaces(text: str, path: Path) -> str:
    """Tabs and no-break spaces that serve as layout become spaces. Within a value they stay."""
    lines, kinds = [], set()
    for row, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1):
        body = line.strip(" \t\xa0")
        indent = line[: line.find(body)].replace("\xa0", " ")
        if body and not body.startswith("#"):
            kinds |= set(indent)
        if len(kinds) > 1:
            raise InputError(
                f"{path}, line {row}: tabs and spaces are both used to indent.\n"
                "Replace the tabs with spaces."
            )
        body = re.sub(
            r"(?<=[:,-])[ \t\xa0]+(?![\"'])|(?<=:)[ \t\xa0]+|(?<![ \t\xa0])[ \t\xa0]+(?=#)",
            _as_spaces,
            body,
        )
        lines.append(indent.replace("\t", "  ") + body)
    return "\n".join(lines) + "\n"


def _as_spaces(gap: re.Match[str]) -> str:
    return " " * len(gap[0])


class _Loader(yaml.SafeLoader):
    """Numbers as people read them: `1e-3` is one, `010` is ten, `1:30` is text."""

    depth = values = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        if kind is yaml.ScalarNode and implicit[0] and NUMBER.match(value):
            return "number"
        tag: str = super().resolve(kind, value, implicit)
        return (
            "tag:yaml.org,2002:str"
            if tag.endswith((":int", ":float", ":timestamp", ":value"))
            else tag
        )

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        is_alias, before = self.check_event(yaml.AliasEvent), self.values
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise _problem(f"this is nested more than {MOST_DEPTH} deep", mark)
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        # An alias counts for all that it stands for; inside its own anchor, that has no end.
        self.values += getattr(node, "values", MOST_VALUES) if is_alias else 1
        node.values = self.values - before
        if self.values > MOST_VALUES:
            raise _problem(f"the config has more than {MOST_VALUES:,} values", mark)
        if node.tag.endswith((":binary", ":set", ":timestamp")):
            raise _problem("this kind of value has no use in a config", mark)
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key.value, str) and key.value in seen:
                raise _problem(f"`{key.value}` is given twice", key.start_mark)
            if key.value == "columns" and isinstance(value, yaml.SequenceNode):
                for name in value.value:  # Names such as NO and 01 stay text.
                    name.tag = self.DEFAULT_SCALAR_TAG
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_constructor("number", lambda _, node: number(node.value))


def _problem(text: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=mark)
