"""Patterns in continuous time: each is held, and then fades into the next."""

from fractions import Fraction
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import check_range
from datamodules.primitives.jit import kernel
from datamodules.stream import Stream


class Patterns(Stream):
    """A subclass gives `draw`. Each pattern is a trial, which need not last whole timesteps.

    Args:
        patterns: The patterns in a pass.
        held_out_patterns: The patterns in the validation split, and in the test split.
        step_ms: The duration of a timestep. For a spiking network it is the transmission delay.
        hold_ms: How long a pattern stands still.
        fade_ms: How long it takes to turn into the next, linearly.
    """

    free_on_resume = Stream.free_on_resume | {"patterns"}
    step_ms: float
    image_width: int | None = None

    def __init__(
        self,
        patterns: int = 100_000,
        held_out_patterns: int = 500,
        step_ms: float = 1.0,
        hold_ms: float = 70.0,
        fade_ms: float = 30.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.hold_ms", hold_ms, least=0, most=1e6)
        check_range("data.fade_ms", fade_ms, least=0, most=1e6)
        check_range("data.step_ms", step_ms, least=1e-3, most=hold_ms + fade_ms)
        self.step_ms, self.hold_ms, self.fade_ms = step_ms, hold_ms, fade_ms
        self._period = Fraction((hold_ms + fade_ms) / step_ms).limit_denominator(10_000)
        most = int(10**12 / self._period)
        check_range("data.patterns", patterns, least=1, most=most)
        check_range("data.held_out_patterns", held_out_patterns, least=1, most=most)
        self.patterns, self.held_out_patterns = patterns, held_out_patterns

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        """[count, size] rows of the `stimulus`, and of any targets."""
        raise NotImplementedError

    def blend(self, ms: np.ndarray) -> np.ndarray:
        """The share of the next pattern, this long into a trial."""
        return ((ms - self.hold_ms) / (self.fade_ms or np.inf)).clip(0, 1)

    def trial_start(self, trial: int) -> int:
        return -(-trial * self._period.numerator // self._period.denominator)

    def length(self, split: Split) -> int:
        return self.trial_start(self.patterns if split == "train" else self.held_out_patterns)

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        ticks, per_step = self._period.as_integer_ratio()
        number, tick = np.divmod(np.arange(start, start + steps) * per_step, ticks)
        share = self.blend(tick * (self.step_ms / per_step)).astype(np.float32)
        first, series = int(number[0]), {}
        for name, rows in self.draw(split, first, int(number[-1]) - first + 2).items():
            series[name] = torch.empty(steps, rows.shape[1])
            rows = np.array(rows, np.float32, order="C")
            _fade(rows, number - first, share, series[name].numpy())
        trials = Trials(number, tick // per_step, tick + per_step >= ticks)
        stimulus, resets = series.pop("stimulus"), torch.arange(start, start + steps) == 0
        return Chunk(split, start, stimulus, resets, series, trials, image_width=self.image_width)


def mixed(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`. BLAS would round a row differently as the number of rows changes."""
    product = np.zeros((len(rows), matrix.shape[1]))
    _mix(np.array(rows, float, order="C"), np.array(matrix, float, order="C"), product)
    return product


@kernel
def _mix(rows: np.ndarray, matrix: np.ndarray, product: np.ndarray) -> None:
    for row in range(len(rows)):
        for k in range(len(matrix)):
            for i in range(matrix.shape[1]):
                product[row, i] += rows[row, k] * matrix[k, i]


@kernel
def _fade(rows: np.ndarray, number: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    for step in range(len(out)):
        now, following, row, part = (
            rows[number[step]],
            rows[number[step] + 1],
            out[step],
            share[step],
        )
        for i in range(len(row)):
            row[i] = now[i] + part * (following[i] - now[i])
