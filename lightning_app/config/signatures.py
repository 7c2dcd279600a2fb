"""The options of a shipped learner, read from its source, since importing it takes seconds."""

import ast
import difflib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from datamodules.errors import InputError
from lightning_app.config.settings import SHIPPED_LEARNERS, Settings
from lightning_app.system.shadowing import HOME

_PARSERS_OWN = "help", "class_path", "dict_kwargs"


def source_of(module: str) -> Path | None:
    place = HOME.joinpath(*module.split("."))
    return next((p for p in (place.with_suffix(".py"), place / "__init__.py") if p.is_file()), None)


@cache
def options_of(module: str, name: str) -> list[str] | None:
    """Its constructor's arguments and those of its bases. None where the source leaves a doubt."""
    if (source := source_of(module)) is None:
        return None
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            return options_of(node.module or "", name)
        if isinstance(node, ast.ClassDef) and node.name == name:
            methods = (m for m in node.body if isinstance(m, ast.FunctionDef))
            made = next((method.args for method in methods if method.name == "__init__"), None)
            own = [] if made is None else [a.arg for a in made.args[1:] + made.kwonlyargs]
            if made and not made.kwarg:
                return own
            inherited = (
                options_of(module, ast.unparse(node.bases[0])) if len(node.bases) == 1 else None
            )
            return None if inherited is None else list(dict.fromkeys(own + inherited))
    return None


def check_learner_flags(settings: Settings) -> None:
    """Refuse a mistyped `--model.` flag at once. The parser judges all that this lets through."""
    class_path = str(settings.given("model") or settings.given("model.class_path"))
    if (
        not class_path.startswith(SHIPPED_LEARNERS)
        or not class_path.replace(".", "").isidentifier()
    ):
        return
    module, _, name = class_path.rpartition(".")
    if (options := options_of(module, name)) is None:
        return
    for flag in settings.flags:
        section, _, rest = flag.partition("=")[0].replace("init_args.", "").partition(".")
        key = rest.partition(".")[0].removesuffix("+")
        if section == "--model" and key and key not in (*options, *_PARSERS_OWN, "init_args"):
            known = [f"model.{option}" for option in options]
            raise InputError(
                f"--model.{key} is not an option.\n{suggestion(f'model.{key}', known)}"
            )


def suggestion(name: str, known: Sequence[str], otherwise: str = "") -> str:
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    return (
        f"Did you mean --{close[0]}?"
        if close
        else otherwise or f"The options are: {', '.join(known)}."
    )
