"""What every reader yields."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np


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

    def rows(self, which: slice | np.ndarray) -> "Block":
        times, trials = (None if a is None else a[which] for a in (self.times, self.trials))
        return self._replace(values=self.values[which], times=times, trials=trials)

    def then(self, later: "Block") -> "Block":
        """Both, one after the other."""
        if not len(later.values):
            return self._replace(notes=later.notes)
        pairs = (self.times, later.times), (self.trials, later.trials)
        times, trials = (None if a is None or b is None else np.r_[a, b] for a, b in pairs)
        return later._replace(
            values=np.vstack([self.values, later.values]), times=times, trials=trials
        )


Reader = Callable[[Path], Iterator[Block]]
