"""What every reader yields."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

_BY_ROW = "values", "times", "trials", "begins", "keys"


class Listed(NamedTuple):
    """How rows that are not timesteps are arranged."""

    form: Literal["spike list", "spike columns", "long"]
    key: str
    """The name of the column that says whose each row is."""
    seconds: float | None
    """The unit of the times, if the file gives it away."""
    wanted: tuple[str, ...] | None
    """The channels to choose once they have been rearranged."""


class Block(NamedTuple):
    """Consecutive rows of a file."""

    values: np.ndarray
    """[rows, channels]"""
    channels: Sequence[str]
    notes: Sequence[str] = ()
    """Lines for the user. One that is repeated is kept once."""
    times: np.ndarray | None = None
    """[rows] seconds, where the file has a clock."""
    trials: np.ndarray | None = None
    """[rows] whole numbers, where the file has trials."""
    has_gaps: bool = False
    """Whether NaN stands for a missing value that is to stay missing."""
    begins: np.ndarray | None = None
    """[rows] whether the file says that a row does not follow on from the one before."""
    listed: Listed | None = None
    """If set, `times` are in the file's own unit, and `keys` say whose each row is."""
    keys: np.ndarray | None = None

    def rows(self, which: slice | np.ndarray) -> "Block":
        found = {name: getattr(self, name) for name in _BY_ROW}
        return self._replace(**{k: v[which] for k, v in found.items() if v is not None})

    def then(self, *later: "Block") -> "Block":
        """All, one after the other, with the last one's notes."""
        filled = [block for block in (self, *later) if len(block.values)] or [self]
        found = {name: [getattr(block, name) for block in filled] for name in _BY_ROW}
        joined: dict[str, Any] = {
            name: None if any(part is None for part in parts) else np.concatenate(parts)
            for name, parts in found.items()
        }
        return filled[-1]._replace(notes=(self, *later)[-1].notes, **joined)


Reader = Callable[[Path], Iterator[Block]]
