"""The rows of a recording that a report works on."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.chunk import Split
from datamodules.recording import Recording
from lightning_app.analysis.readouts import Rows

MOST_ROWS, MOST_VALUES = 100_000, 2**23


@dataclass(frozen=True)
class Window:
    """All of it; or of a long one, the end of the training part and the start of the other two."""

    data: np.ndarray
    """[rows, channels], scaled as the network sees it."""
    offset: np.ndarray
    scale: np.ndarray
    counts: bool
    rows: Rows
    places: np.ndarray
    """Each row's number in the recording."""
    trials: np.ndarray | None
    """Each row's trial, counted from 0."""
    seconds: np.ndarray | None

    @classmethod
    def of(cls, stream: Recording, scored: Split = "test") -> "Window":
        stored, lengths = stream.data, [stream.length(split) for split in ("train", "val", "test")]
        share = min(1.0, min(MOST_ROWS, MOST_VALUES / len(stream.channels)) / len(stored.values))
        train, val, test = (max(min(n, 20), int(share * n)) for n in lengths)
        places = np.r_[np.arange(-train, val), lengths[1] + np.arange(test)] + lengths[0]
        begins = np.isin(places, stored.segments.starts) | (np.diff(places, prepend=-2) != 1)
        parts = slice(0, train), slice(train, train + val), slice(train + val, len(places))
        trials = np.searchsorted(stored.trial_starts, places, side="right") - 1
        seconds = stored.seconds(places) if len(stored.times) else None
        return cls(
            (stored.values[places] + stored.origin - stream.offset) / stream.scale,
            stream.offset,
            stream.scale,
            stream.counts,
            Rows(parts[0], parts[1], parts[1 if scored == "val" else 2], begins),
            places,
            trials if stored.has_trials else None,
            seconds if seconds is not None and np.isfinite(seconds).all() else None,
        )

    @property
    def values(self) -> np.ndarray:
        """In the data's own units."""
        values: np.ndarray = self.data * self.scale + self.offset
        return np.rint(values) + 0.0 if self.counts else values

    @property
    def step(self) -> float | None:
        """The seconds between rows."""
        if self.seconds is None:
            return None
        return float(np.abs(np.diff(self.seconds)[~self.rows.begins[1:]]).mean()) or None

    def channels(self, which: np.ndarray) -> "Window":
        return replace(
            self, data=self.data[:, which], offset=self.offset[which], scale=self.scale[which]
        )
