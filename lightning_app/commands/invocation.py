"""A command's arguments, sorted into what locates a run and what configures it."""

import argparse
import csv
import difflib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from datamodules.errors import InputError
from lightning_app.config.files import NUMBER, find_config, number, read_config, read_value
from lightning_app.config.grid import Grid, as_text
from lightning_app.config.settings import COUNTS, PLACES, Config, Settings
from lightning_app.config.signatures import check_learner_flags
from lightning_app.runs.folder import BEST, find_checkpoint


def _path(text: str) -> Path:
    return Path(text).expanduser()


def count(text: str) -> int:
    return int(str(number(text)))


def _scanned(text: str) -> tuple[str, Any]:
    name, equals, values = text.partition("=")
    if not (equals and re.fullmatch(r"[\w.]+", name.strip())):
        raise InputError(
            f"--over {text} is not an option with its values.\n"
            "Write it as --over model.rate='[0.001, 0.01]'."
        )
    return name.strip(), read_value(values)


class OwnOption(NamedTuple):
    """An option that says where things are. It is given as a flag, and is not saved in a config."""

    kind: Callable[[str], Any]
    commands: str
    help: str

    @property
    def parsing(self) -> dict[str, Any]:
        if self.kind is _scanned:
            return {"type": self.kind, "action": "append", "metavar": "OPTION=LIST"}
        return {"action": "store_true"} if self.kind is bool else {"type": self.kind}


SECTIONS = {
    "model": "The learner. Every one has replicas, and backend (auto, torch or numba).",
    "data": "The stream. Every one has timesteps and chunk_steps; those from files have path.",
    "gate": "When the gate is open.",
    "inactivation": "Which neurons are silenced, and when.",
    "monitor": "The spikes, rates and variables to record.",
    "checkpoint": "How often to save, and which checkpoint is best.",
    "scaling": "What several devices do.",
    "trainer": "Lightning's options, such as max_epochs and devices.",
}
_READING = "validate test predict sample export report"
OWN_OPTIONS = {
    "ckpt_path": OwnOption(str, f"fit {_READING}", "A checkpoint, or this run's `last` or `best`."),
    "run_dir": OwnOption(_path, f"fit scan {_READING}", "The run's folder."),
    "init_from": OwnOption(_path, "fit scan", "A checkpoint whose weights start a new run."),
    "over": OwnOption(_scanned, "scan", "Such as model.rate='[0.001, 0.01]'. Repeat it to cross."),
    "print_code": OwnOption(bool, "fit", "Print the compiled timestep, and train nothing."),
    "out": OwnOption(
        _path,
        f"{_READING} audit inspect",
        "The file to write, in its extension's format; or the folder of a report or an audit.",
    ),
    "replica": OwnOption(
        count,
        "fit scan predict sample export report",
        "The replica to use, or for --init_from to take.",
    ),
    "behaviour": OwnOption(_path, "report", "A file of what to decode from the latents."),
    "behaviour_variable": OwnOption(str, "report", "The variable or column of that file."),
    "timesteps": OwnOption(count, "sample", "How many timesteps to generate."),
    "seed_everything": OwnOption(count, "sample", "Another seed gives another sample."),
}


@dataclass
class Invocation:
    command: str
    arguments: Sequence[str]
    settings: Settings
    over: list[tuple[str, Any]] | None = None
    print_code: bool = False
    out: Path | None = None
    behaviour: Path | None = None
    behaviour_variable: str | None = None
    timesteps: int | None = None
    seed_everything: int | None = None

    @classmethod
    def parse(cls, command: str, arguments: Sequence[str]) -> "Invocation":
        parser = _Parser(add_help=False, allow_abbrev=False)
        parser.add_argument("-c", "--config", action="append", default=[], type=find_config)
        for name, option in own_options(command).items():
            parser.add_argument(f"--{name}", **option.parsing)
        namespace, overrides = parser.parse_known_args(arguments)
        own = vars(namespace)
        configs: dict[Path | str, Config] = {path: read_config(path) for path in own.pop("config")}
        for path, config in configs.items():
            for name in own_options(command).keys() & config.keys() - {"seed_everything"}:
                raise InputError(f"{path} sets `{name}`.\nPass it as --{name} instead.")
        if command in ("fit", "scan") and own["replica"] is not None and not own["init_from"]:
            raise InputError(
                "--replica chooses among those of --init_from.\nFor more, pass --model.replicas."
            )
        places = {name: own.pop(name) for name in PLACES if name in own}
        invocation = cls(
            command, arguments, Settings(configs, flags=_joined(overrides), **places), **own
        )
        checked = invocation
        if command == "scan" and not invocation.wants_help:
            grid = invocation.grid()
            first = with_flags(invocation.settings, grid.options(grid.points[0]))
            checked = replace(invocation, settings=first)
        checked._check_sections()
        check_learner_flags(checked.settings)
        return invocation

    def grid(self) -> Grid:
        return Grid(self.over or [])

    def _check_sections(self) -> None:
        """What can be refused before PyTorch is loaded."""
        known = [*SECTIONS, "seed_everything", "print_config", "config", "help"]
        known += own_options(self.command)
        places = {
            f"--{flag[2:].partition('=')[0]}": "--"
            for flag in self.settings.flags
            if flag[:2] == "--"
        }
        places |= {
            f"{path}: {key}": f"{path}: "
            for path, config in self.settings.configs.items()
            for key in config
        }
        for place, prefix in places.items():
            section, dot, rest = place.removeprefix(prefix).partition(".")
            if section not in known:
                close = difflib.get_close_matches(section, known, n=1, cutoff=0.7)
                hint = (
                    f"Did you mean --{close[0]}{dot}{rest}?"
                    if close
                    else "--help lists the options."
                )
                raise InputError(f"{place} is not an option.\n{hint}")

    def checkpoint_path(self) -> Path:
        if path := find_checkpoint(self.settings):
            return path
        raise InputError(f"{self.command} needs a checkpoint.\nPass --ckpt_path RUN/{BEST}.")

    @property
    def wants_help(self) -> bool:
        return any(
            flag == "-h" or flag.split("=")[0].endswith("help")
            for flag in self.settings.flags
            if flag.startswith("-")
        )


def own_options(command: str) -> dict[str, OwnOption]:
    return {name: o for name, o in OWN_OPTIONS.items() if command in o.commands.split()}


def with_flags(settings: Settings, options: Mapping[str, Any]) -> Settings:
    """The settings as if these options had been typed last."""
    flags = [f"--{name}={as_text(value)}" for name, value in options.items()]
    return replace(settings, flags=settings.flags + _joined(flags))


def _joined(arguments: list[str]) -> tuple[str, ...]:
    """Each flag as `--name=value`, so that `-1e-3` is no flag and `2e6` can be a count."""
    joined: list[str] = []
    for argument in arguments:
        is_value = NUMBER.match(argument) or not argument.startswith("-")
        if joined and re.fullmatch(r"--[\w.]+", joined[-1]) and is_value:
            argument = f"{joined.pop()}={argument}"
        flag, _, value = argument.partition("=")
        if flag.endswith(COUNTS) and NUMBER.match(value):
            argument = f"{flag}={number(value)}"
        elif flag == "--data.columns" and value not in ("", "null"):  # NO and 01 stay names.
            names = next(csv.reader([value.strip("[]").replace("'", '"')], skipinitialspace=True))
            argument = f"{flag}={json.dumps([name.strip() for name in names])}"
        if flag in ("--inactivation.events", "--inactivation") and value:
            joined.append(
                "--inactivation.events=[]"
            )  # Or their keys would merge with earlier ones'.
        joined.append(argument)
    return tuple(joined)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.\n--help lists the options.")
