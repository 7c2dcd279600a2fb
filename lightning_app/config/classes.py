"""Lets a class, or an instance of one, stand where a config has a `class_path`."""

import sys
from pkgutil import resolve_name
from typing import Any

from datamodules.errors import InputError
from lightning_app.config.settings import Config, plain

_ALIASES: dict[type, str] = {}


def as_section(given: Any) -> Config:
    """An instance stands for its class and the arguments that it was made with."""
    if isinstance(given, dict):
        named = {"class_path": path_of(given["class_path"])} if "class_path" in given else {}
        return given | named
    if isinstance(given, type | str):
        return {"class_path": path_of(given)}
    if not hasattr(given, "_framework_arguments"):
        raise InputError(f"{given!r:.60} is no learner and no stream.\nGive its class, or a path.")
    options = {
        k: v if getattr(v, "ndim", 0) else plain(v) for k, v in given._framework_arguments.items()
    }
    return {"class_path": path_of(type(given)), "init_args": options}


def class_of(given: Any) -> type | None:
    """None if there is none, which the parser will explain."""
    try:
        found = resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError):
        return None
    return found if found is None or isinstance(found, type) else type(found)


def path_of(kind: type | str) -> str:
    """The parser imports by name, so a class that has none of its own gets one here."""
    if not isinstance(kind, type):
        return kind
    packages = kind.__module__.split(".")
    for depth in range(1, len(packages) + 1):  # The shortest path is the public one.
        module = sys.modules.get(name := ".".join(packages[:depth]))
        if getattr(module, kind.__qualname__, None) is kind:
            return f"{name}.{kind.__qualname__}"
    if kind not in _ALIASES:
        module = type(sys)(name := f"{__name__}.unnamed{len(_ALIASES)}")
        setattr(module, kind.__name__, type(kind.__name__, (kind,), {"__module__": name}))
        sys.modules[name], _ALIASES[kind] = module, f"{name}.{kind.__name__}"
    return _ALIASES[kind]
