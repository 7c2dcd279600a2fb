"""A command's arguments, sorted into what locates a run and what configures it."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from datamodules.errors import InputError
from lightning_app.config_files import find_config, read_config

OWN_OPTIONS = {
    "ckpt_path": "A checkpoint file, or `last` or `best` for those of this run.",
    "run_dir": "The run's folder. By default, checkpoints/<config name>/<number>.",
    "out": "The file to write the results to.",
}
"""These say where things are. They go on the command line, and are not saved in a config."""


@dataclass
class Invocation:
    command: str
    configs: dict[Path, dict[str, Any]] = field(default_factory=dict)
    overrides: list[str] = field(default_factory=list)
    """Flags such as `--model.rate 0.01`, which win over every config."""
    ckpt_path: str | None = None
    run_dir: Path | None = None
    out: Path | None = None

    @classmethod
    def parse(cls, command: str, arguments: Sequence[str]) -> "Invocation":
        parser = _Parser(add_help=False, allow_abbrev=False)
        parser.add_argument("-c", "--config", action="append", default=[], type=find_config)
        parser.add_argument("--ckpt_path")
        parser.add_argument("--run_dir", type=_path)
        parser.add_argument("--out", type=_path)
        own, overrides = parser.parse_known_args(arguments)
        configs = {path: read_config(path) for path in own.config}
        return cls(command, configs, overrides, own.ckpt_path, own.run_dir, own.out)

    @property
    def wants_help(self) -> bool:
        return any(
            flag == "-h" or flag.split("=")[0].endswith("help")
            for flag in self.overrides
            if flag.startswith("-")
        )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.")


def _path(text: str) -> Path:
    return Path(text).expanduser()
