"""What the user may say about how to read a file."""

from dataclasses import dataclass
from typing import Literal

MOST_CHANNELS = 100_000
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
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    expected: tuple[str, ...] = ()
    """Not an option: the channels that a trained network takes, which settle what a guess would."""


def unnamed_channels(count: int) -> list[str]:
    """The names of channels that a file does not name."""
    return [str(channel) for channel in range(count)]
