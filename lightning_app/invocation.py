"""A command's arguments, sorted into what locates a run and what configures it."""

import argparse
import csv
import difflib
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from datamodules.errors import InputError
from lightning_app.config_files import NUMBER, find_config, flatten, number, read_config


def _path(text: str) -> Path:
    return Path(text).expanduser()


def count(text: str) -> int:
    return int(str(number(text)))


class OwnOption(NamedTuple):
    """An option that says where things are. It is given as a flag, and is not saved in a config."""

    kind: Callable[[str], Any]
    commands: str
    help: str

    @property
    def parsing(self) -> dict[str, Any]:
        return {"action": "store_true"} if self.kind is bool else {"type": self.kind}


SECTIONS = {
    "model": "The learner. Every one has replicas, and backend (auto, torch or numba).",
    "data": "The stream. Every one has timesteps and chunk_steps; those from files have path.",
    "gate": "When the gate is open.",
    "inactivation": "Which neurons are silenced, and when.",
    "checkpoint": "How often to save, and which checkpoint is best.",
    "scaling": "What several devices do.",
    "trainer": "Lightning's options, such as max_epochs and devices.",
}
_READING = "validate test predict sample export"
OWN_OPTIONS = {
    "ckpt_path": OwnOption(str, f"fit {_READING}", "A checkpoint, or this run's `last` or `best`."),
    "run_dir": OwnOption(_path, f"fit {_READING}", "The run's folder."),
    "init_from": OwnOption(_path, "fit", "A checkpoint whose weights start a new run."),
    "print_code": OwnOption(bool, "fit", "Print the compiled timestep, and train nothing."),
    "out": OwnOption(
        _path,
        f"{_READING} audit",
        "The file to write, in its extension's format; or an audit's folder.",
    ),
    "replica": OwnOption(
        count, "fit predict sample export", "The replica to use, or for --init_from to take."
    ),
    "timesteps": OwnOption(count, "sample", "How many timesteps to generate."),
    "seed_everything": OwnOption(count, "sample", "Another seed gives another sample."),
}


@dataclass
class Invocation:
    command: str
    configs: dict[Path, dict[str, Any]] = field(default_factory=dict)
    overrides: list[str] = field(default_factory=list)
    """Flags such as `--model.rate 0.01`, which win over every config."""
    ckpt_path: str | None = None
    run_dir: Path | None = None
    init_from: Path | None = None
    print_code: bool = False
    out: Path | None = None
    replica: int | None = None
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
        configs = {path: read_config(path) for path in own.pop("config")}
        for path, config in configs.items():
            for name in own_options(command).keys() & config.keys() - {"seed_everything"}:
                raise InputError(f"{path} sets `{name}`.\nPass it as --{name} instead.")
        if own.get("ckpt_path") and own.get("init_from"):
            raise InputError(
                "--ckpt_path resumes a run and --init_from starts one.\nPass only one."
            )
        if command == "fit" and own["replica"] is not None and not own["init_from"]:
            raise InputError(
                "--replica chooses among those of --init_from.\nFor more, pass --model.replicas."
            )
        invocation = cls(command, configs, _joined(overrides), **own)
        invocation._check_sections()
        return invocation

    def _check_sections(self) -> None:
        """What can be refused before PyTorch is loaded."""
        known = [*SECTIONS, "seed_everything", "print_config", "config", "help"]
        known += own_options(self.command)
        places = {
            f"--{flag[2:].partition('=')[0]}": "--" for flag in self.overrides if flag[:2] == "--"
        }
        places |= {
            f"{path}: {key}": f"{path}: " for path, config in self.configs.items() for key in config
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

    @property
    def sections_with_a_class(self) -> set[str]:
        """Which of `model` and `data` the user has named a class for."""
        names = {flag.partition("=")[0].removeprefix("--") for flag in self.overrides}
        for config in self.configs.values():
            names |= flatten(config).keys()
        return {name for name in ("model", "data") if names & {name, f"{name}.class_path"}}

    def given(self, name: str) -> Any:
        """What the user gave for an option such as `data.path`, or None."""
        values = [flatten(config).get(name) for config in self.configs.values()]
        values += [
            flag.partition("=")[2] for flag in self.overrides if flag.startswith(f"--{name}=")
        ]
        return next((value for value in reversed(values) if value is not None), None)

    @property
    def wants_help(self) -> bool:
        return any(
            flag == "-h" or flag.split("=")[0].endswith("help")
            for flag in self.overrides
            if flag.startswith("-")
        )


def own_options(command: str) -> dict[str, OwnOption]:
    return {name: o for name, o in OWN_OPTIONS.items() if command in o.commands.split()}


def _joined(arguments: list[str]) -> list[str]:
    """Each flag as `--name=value`, so that `-1e-3` is no flag and `2e6` can be a count."""
    joined: list[str] = []
    for argument in arguments:
        is_value = NUMBER.match(argument) or not argument.startswith("-")
        if joined and re.fullmatch(r"--[\w.]+", joined[-1]) and is_value:
            argument = f"{joined.pop()}={argument}"
        flag, _, value = argument.partition("=")
        if flag.endswith(("steps", "every", "trials", "until", "patterns")) and NUMBER.match(value):
            argument = f"{flag}={number(value)}"
        elif flag == "--data.columns" and value not in ("", "null"):  # NO and 01 stay names.
            names = next(csv.reader([value.strip("[]").replace("'", '"')], skipinitialspace=True))
            argument = f"{flag}={json.dumps([name.strip() for name in names])}"
        joined.append(argument)
    return joined


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.\n--help lists the options.")
