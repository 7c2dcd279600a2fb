"""What the user may say about how to read a file."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

from datamodules.errors import InputError, check_range

MOST_CHANNELS = 100_000
LEAST_ROWS = 20
"""This leaves each held-out split the two timesteps that a variance needs."""
JUDGED_ROWS = 500
"""The first rows of a file, by which its columns and its first row are judged."""
FILL_THE_GAP = "Fill the gap, or pass --data.missing interpolate or mask"


@dataclass(frozen=True)
class ReadingOptions:
    """Each is the `--data` option of its name. None means: work it out from the file."""

    variable: str | None = None
    columns: tuple[str, ...] | None = None
    """Names, or positions from 0 written as text, in the order wanted."""
    time_axis: Literal[0, 1, 2] | None = None
    missing: Literal["error", "interpolate", "mask"] = "error"
    """Unless it is `error`, a reader yields NaN for a missing value."""
    bin_seconds: float = 0.02
    sample_rate: float | None = None
    files: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    expected: tuple[str, ...] = ()
    """Not an option: the channels that a trained network takes, which settle what a guess would."""
    trusting: bool = False
    """Not an option: a run that took every row and file at its word must go on doing so."""

    def __post_init__(self) -> None:
        check_range("data.bin_seconds", self.bin_seconds, above=0)
        if self.sample_rate is not None:
            check_range("data.sample_rate", self.sample_rate, above=0)
        if self.columns == ():
            raise InputError("--data.columns is an empty list.\nName a channel, or leave it out.")

    def without(self, names: Iterable[str]) -> Self:
        """The same, with these options at their defaults."""
        return replace(self, **{name: DEFAULTS[name] for name in names})

    @property
    def given(self) -> set[str]:
        return {name for name, default in DEFAULTS.items() if getattr(self, name) != default}

    @property
    def rows_are_timesteps(self) -> bool:
        """Whether that is settled, whatever they look like."""
        return self.trusting or self.time_axis == 0


DEFAULTS: dict[str, Any] = {
    field.name: field.default
    for field in fields(ReadingOptions)
    if field.name not in ("expected", "trusting")
}


def unnamed_channels(count: int) -> list[str]:
    """The names of channels that a file does not name."""
    return [str(channel) for channel in range(count)]
