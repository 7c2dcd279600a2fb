"""The options that a scan crosses, and their values. It loads no PyTorch."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from datamodules.errors import InputError
from lightning_app.config.settings import PLACES, plain

MOST_POINTS = 1_000

Point = tuple[int, ...]
"""One combination: for each option, the position of its value."""


class Grid:
    def __init__(self, options: Sequence[tuple[str, Any]]) -> None:
        """Takes each option's name, such as `model.rate`, with a list of its values."""
        if not options:
            raise InputError(
                "there is nothing to scan.\nName an option and its values: --over "
                "model.rate='[0.001, 0.01]', or in Python {\"model.rate\": [0.001, 0.01]}."
            )
        sizes = [_count(name, values) for name, values in options]
        if math.prod(sizes) > MOST_POINTS:
            raise InputError(
                f"the grid has {math.prod(sizes):,} points, and a scan can have {MOST_POINTS:,}.\n"
                "Give fewer values, or split it into several scans."
            )
        self.values: dict[str, list[Any]] = {}
        for name, values in options:
            self._add(str(name).lstrip("-").replace(".init_args.", "."), plain(values))
        self.points: list[Point] = list(itertools.product(*map(range, sizes)))
        """Every combination. The last option changes fastest."""

    def options(self, point: Point) -> dict[str, Any]:
        pairs = zip(self.values.items(), point, strict=True)
        return {name: values[position] for (name, values), position in pairs}

    def _add(self, name: str, values: list[Any]) -> None:
        if name in (*PLACES, "config"):
            raise InputError(f"--{name} cannot be scanned.\nScan the options that a config holds.")
        if name in self.values:
            raise InputError(f"--{name} is scanned twice.\nGive all its values in one list.")
        for position, value in enumerate(values):
            if value in values[:position]:
                raise InputError(
                    f"--{name} is scanned over {as_text(value)} twice.\n"
                    "Give each value once. For more seeds of each, pass --model.replicas."
                )
        self.values[name] = values


def label_of(options: Mapping[str, Any]) -> str:
    """Such as `model.rate=0.01, model.delay=10`."""
    return ", ".join(f"{name}={as_text(value)}" for name, value in options.items())


def as_text(value: Any) -> str:
    """An option's value as a flag takes it. A class or an object is described by its name."""
    if isinstance(value, str):
        return value
    if value is None or isinstance(value, int | float | list | dict):
        return json.dumps(value, ensure_ascii=False, default=as_text)
    if hasattr(value, "_framework_arguments"):
        return f"{type(value).__name__}({label_of(value._framework_arguments)})"
    return str(getattr(value, "__name__", type(value).__name__))


def _count(name: str, values: Any) -> int:
    """How many values there are, found before a long range is made into a list."""
    if not (isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0):
        raise InputError(
            f"--{name} is scanned over {values!r:.60}, which is not a list.\n"
            "Give its values in brackets, such as [1, 10]."
        )
    if not len(values):
        raise InputError(f"--{name} is scanned over an empty list.\nGive it at least one value.")
    return len(values)
