"""Where the rows of some files do not follow on from each other."""

from pathlib import Path
from typing import IO

import numpy as np

from datamodules.block import Block

NO_TRIAL = -1
_JUMP = 5
"""A step this many times the usual one is a jump. A dropped frame or two are not."""


class Timeline:
    """Follows the blocks. A segment starts with each file, each trial and each jump in time."""

    def __init__(self, times: IO[bytes]) -> None:
        """`times` gets a float64 for each row from the first that has a time, NaN for any other."""
        self._times = times
        self.starts: list[int] = []
        self.trials: list[int] = []
        """Each segment's."""
        self.rows = 0
        self.first_timed: int | None = None

    def begin_file(self) -> None:
        self._time, self._trial, self._usual = np.nan, None, np.nan
        self._jumps: list[tuple[float, float]] = []

    def add(self, block: Block) -> None:
        count = len(block.values)
        trials = np.full(count, NO_TRIAL) if block.trials is None else block.trials
        begins = np.r_[trials[0] != self._trial, trials[1:] != trials[:-1]]
        begins |= False if block.begins is None else block.begins
        times = np.full(count, np.nan) if block.times is None else block.times.astype("<f8")
        if block.times is not None:
            self.first_timed = self.rows if self.first_timed is None else self.first_timed
            begins |= self._find_jumps(times, begins)
        if self.first_timed is not None:
            self._times.write(times.tobytes())
        self.starts += (self.rows + np.flatnonzero(begins)).tolist()
        self.trials += trials[begins].tolist()
        self.rows, self._time, self._trial = self.rows + count, times[-1], trials[-1]

    def notes(self, file: Path) -> list[str]:
        if not self._jumps:
            return []
        before, after = self._jumps[0]
        return [
            f"Time jumps {len(self._jumps):,} time(s) in {file.name}, first from {before:.10g} to "
            f"{after:.10g} s. A new segment starts at each jump."
        ]

    def _find_jumps(self, times: np.ndarray, begins: np.ndarray) -> np.ndarray:
        earlier = np.r_[self._time, times[:-1]]
        steps = np.where(begins, np.nan, times - earlier)
        # Rows that arrive in packets share a time, or nearly, so the longer steps are the measure.
        if np.isnan(self._usual) and len(moves := steps[np.abs(steps) > 0]) > 2:
            direction = 1 if np.median(moves) >= 0 else -1
            self._usual = direction * np.quantile(np.abs(moves), 0.9, method="lower")
        jumps: np.ndarray = (steps / self._usual > _JUMP) | (steps / self._usual < -1.5)
        self._jumps += zip(earlier[jumps].tolist(), times[jumps].tolist(), strict=True)
        return jumps
