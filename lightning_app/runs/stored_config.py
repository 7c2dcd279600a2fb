"""The part of a checkpoint's config that is safe to parse.

The parser imports whatever a `class_path` names, at any depth. Wherever an option could be an
object, it takes text for a class, a file or more YAML. So only shapes that can mean nothing else
get through.
"""

import importlib
from collections.abc import Collection
from typing import Any

from datamodules.errors import InputError
from datamodules.stream import Stream
from lightning_app.config.settings import SHIPPED_LEARNERS, SHIPPED_STREAMS, Config
from lit_models.learner import Learner

_PARSERS_KEYS = "class_path", "init_args", "dict_kwargs", "prior_init_args"
_LENGTHS = "max_epochs", "max_steps", "max_time", "val_check_interval", "check_val_every_n_epoch"


def safe_config(config: Config, given: Collection[str]) -> Config:
    """A learner or a stream from elsewhere must be among the sections that the user has `given`."""
    safe: Config = {"trainer": {k: v for k, v in config["trainer"].items() if k in _LENGTHS}}
    for name, value in safe["trainer"].items():
        is_duration = name == "max_time" and _are_options(value)
        _require(f"trainer.{name}", is_duration or _is_value(value))
    if "seed_everything" in config:
        _require("seed_everything", isinstance(config["seed_everything"], int))
        safe["seed_everything"] = config["seed_everything"]
    for name in config.keys() & {"gate", "scaling", "checkpoint"}:
        _require(name, _are_options(config[name]))
        safe[name] = config[name]
    if "inactivation" in config:
        section = config["inactivation"]
        _require("inactivation", isinstance(section, dict) and section.keys() == {"events"})
        events = section["events"]
        _require("inactivation.events", isinstance(events, list) and all(map(_are_options, events)))
        safe["inactivation"] = section
    if "monitor" in config:
        section = dict(config["monitor"]) if isinstance(config["monitor"], dict) else {"": {}}
        variables = section.pop("variables", [])
        _require("monitor", _are_options(section) and isinstance(variables, list))
        _require("monitor.variables", all(isinstance(x, str) or _are_options(x) for x in variables))
        safe["monitor"] = config["monitor"]
    for name, homes, base in (
        ("model", SHIPPED_LEARNERS, Learner),
        ("data", SHIPPED_STREAMS, Stream),
    ):
        section = config[name]
        if is_ours(section["class_path"], homes, base):
            _require(name, _are_options(section["init_args"]))
            safe[name] = {key: section[key] for key in ("class_path", "init_args")}
        elif name not in given:
            raise InputError(
                f"the checkpoint's {name} is {section['class_path']!r:.100}, which is not part of "
                "impression, so it was not imported.\nIf you trust it, also pass the run's config: "
                f'--config RUN/config.yaml. In Python, give its class as the override "{name}".'
            )
    return safe


def plain_options(options: Config) -> Config:
    """Those that can name no class and no file, even for a constructor that takes objects."""

    def is_word(value: Any) -> bool:
        if isinstance(value, list):
            return all(map(is_word, value))
        return not isinstance(value, str) or value.isidentifier()

    return {k: v for k, v in options.items() if _are_options({k: v}) and is_word(v)}


def is_ours(class_path: str, homes: tuple[str, ...], base: type) -> bool:
    module, _, name = class_path.rpartition(".")
    parts = module.split(".")
    if not class_path.startswith(homes) or not all(part.isidentifier() for part in parts):
        return False
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return False
    return isinstance(found, type) and issubclass(found, base)


def _is_value(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_value, value))
    return value is None or isinstance(value, str | int | float)


def _are_options(section: Any) -> bool:
    return isinstance(section, dict) and all(
        str(key).isidentifier() and key not in _PARSERS_KEYS and _is_value(value)
        for key, value in section.items()
    )


def _require(name: str, plain: bool) -> None:
    if not plain:
        raise InputError(
            f"the checkpoint's {name} is not plain options, and could run code, so it was not "
            "opened.\nimpression does not write that. Use the checkpoint as the run left it."
        )
