"""The whole of a run's options, each checked against the annotation of what takes it."""

from argparse import ArgumentError
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import yaml
from jsonargparse import ActionConfigFile, Namespace
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser

from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from lightning_app.config.classes import as_section
from lightning_app.config.errors import explain, missing_class
from lightning_app.config.files import flatten
from lightning_app.config.settings import Config, Settings
from lit_models.learner import Learner

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": 1,
    "check_val_every_n_epoch": None,
    "logger": False,
    "enable_model_summary": False,
}
_CLASSES = {"model": Learner, "data": Stream}
_OBJECTS = "callbacks", "logger", "profiler", "plugins", "strategy"


def new_parser(callbacks: Mapping[str, type], program: str = "") -> LightningArgumentParser:
    """`callbacks` has the class that takes each of the other sections."""
    parser = LightningArgumentParser(prog=program, exit_on_error=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action=ActionConfigFile, help="A YAML file.")
    parser.add_argument(
        "--seed_everything",
        type=bool | int,
        default=0,
        help="The seed of the weights, the noise and the stream.",
    )
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})
    for name, base in _CLASSES.items():
        parser.add_lightning_class_args(base, name, subclass_mode=True, required=False)
    for name, callback in callbacks.items():
        parser.add_lightning_class_args(callback, name)
    return parser


@dataclass(frozen=True)
class Description:
    """It is made once, and everything that builds or saves a run reads it."""

    settings: Settings
    seed: int
    _parser: LightningArgumentParser
    _options: Namespace
    _objects: dict[str, Any]
    """Trainer options that were given as Python objects. No config can hold them."""

    @classmethod
    def of(
        cls, settings: Settings, parser: LightningArgumentParser, stored: Config | None = None
    ) -> "Description":
        """`stored` is a checkpoint's config, which all else overrides."""
        if not (stored or settings.configs or settings.overrides or settings.flags):
            raise InputError(
                "there is no config.\nPass one, such as --config impression/synthetic."
            )
        overrides = dict(settings.overrides)
        objects = {
            name: overrides.pop(key)
            for name in _OBJECTS
            if _holds_objects(overrides.get(key := f"trainer.{name}"))
        }
        options = Namespace()
        try:
            for layer in _layers([stored or {}, *settings.configs.values(), *_nested(overrides)]):
                options = parser.parse_object(layer, options, defaults=False)
            options = parser.parse_args(list(settings.flags), options)
        except ArgumentError as error:
            raise explain(error, parser, settings) from None
        if not all(options.get(name) for name in _CLASSES):
            raise missing_class()
        if isinstance(seed := options.seed_everything, bool):
            raise InputError(f"--seed_everything is {seed}.\nGive a number, so the run can resume.")
        check_range("seed_everything", seed, least=0, most=2**32 - 1)
        return cls(settings, seed, parser, options, objects)

    def instantiate(self) -> Namespace:
        """An object for each section. For `trainer`, the arguments of one."""
        try:
            built = self._parser.instantiate(self._options)
        except ValueError as error:  # The parser wraps what a constructor raises.
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            raise
        built.trainer = vars(built.trainer) | self._objects
        return built

    def as_config(self) -> Config:
        """Trainer options left at their defaults are left out: they are Lightning's to change."""
        return deepcopy(self._config)

    @cached_property
    def _config(self) -> Config:
        text = self._parser.dump(self._options, skip_unset=False, skip_validation=True)
        config: Config = yaml.safe_load(text)
        defaults = self._parser.get_defaults().trainer
        config["trainer"] = {
            name: value
            for name, value in config["trainer"].items()
            if name in _TRAINER_DEFAULTS or value != defaults[name]
        }
        return config


def _holds_objects(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return not all(item is None or isinstance(item, str | int | float | dict) for item in items)


def _nested(overrides: Mapping[str, Any]) -> Iterator[Config]:
    """The classes first, and then their options."""
    chosen = {k.partition(".")[0]: v for k, v in overrides.items() if _names_a_class(k)}
    yield chosen
    options: Config = {}
    for name, value in overrides.items():
        if not _names_a_class(name):
            *sections, key = name.replace(".init_args.", ".").split(".")
            if sections and sections[0] in _CLASSES:
                sections.insert(1, "init_args")
            home = options
            for section in sections:
                home = home.setdefault(section, {})
            home[key] = value
    yield options


def _names_a_class(name: str) -> bool:
    return name.removesuffix(".class_path") in _CLASSES


def _layers(configs: list[Config]) -> Iterator[Config]:
    for config in filter(None, configs):
        if "inactivation.events" in flatten(config):
            yield {"inactivation": {"events": []}}  # Or their keys would merge with earlier ones'.
        classes = {name: as_section(config[name]) for name in _CLASSES if config.get(name)}
        yield deepcopy(config | classes)
