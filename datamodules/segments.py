"""Runs of consecutive rows: files, trials, and the stretches between jumps of a clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def permutation(size: int, *seeds: int) -> np.ndarray:
    # NumPy has frozen RandomState's sequence, so an upgrade cannot change a resumed run.
    words = [word for seed in seeds for word in divmod(seed % 2**64, 2**32)]
    return np.random.RandomState(words).permutation(size)


@dataclass(frozen=True)
class Segments:
    """Runs of rows [start, stop), none empty, joined end to end."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of_lengths(cls, lengths: list[int]) -> "Segments":
        stops = np.cumsum(lengths)
        return cls(stops - lengths, stops)

    @cached_property
    def edges(self) -> np.ndarray:
        """The timestep at which each segment begins, and the one at which the last ends."""
        return np.concatenate([[0], np.cumsum(self.stops - self.starts)])

    @property
    def steps(self) -> int:
        return int(self.edges[-1])

    def pick(self, which: np.ndarray) -> "Segments":
        return Segments(self.starts[which], self.stops[which])

    def within(self, first_row: int, last_row: int) -> "Segments":
        cut = Segments(self.starts.clip(first_row, last_row), self.stops.clip(first_row, last_row))
        return cut.pick(cut.starts < cut.stops)

    def in_pieces(self, steps: int) -> "Segments":
        starts = [np.arange(*ends, steps) for ends in zip(self.starts, self.stops, strict=True)]
        stops = [(s + steps).clip(max=stop) for s, stop in zip(starts, self.stops, strict=True)]
        return Segments(np.concatenate(starts), np.concatenate(stops))

    def shuffled(self, *seeds: int) -> "Segments":
        return self.pick(permutation(len(self.starts), *seeds)) if len(self.starts) > 1 else self

    def turned(self, steps: int) -> "Segments":
        """With the first `steps` rows of the first segment moved to the end."""
        if not 0 < steps < self.stops[0] - (first := self.starts[0]):
            return self
        return Segments(
            np.r_[first + steps, self.starts[1:], first], np.r_[self.stops, first + steps]
        )

    def locate(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The row of each timestep in [start, stop), and whether it begins a segment."""
        first = np.searchsorted(self.edges, start, side="right") - 1
        last = np.searchsorted(self.edges, stop)
        counts = np.diff(self.edges[first : last + 1].clip(start, stop))
        into_segment = np.arange(start, stop) - self.edges[first:last].repeat(counts)
        return self.starts[first:last].repeat(counts) + into_segment, into_segment == 0
