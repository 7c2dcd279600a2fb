"""Patterns in continuous time: each is held, and then fades into the next."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import check_range
from datamodules.stream import Stream
from impression_native.assembly import FLOAT, INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, jit_failure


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
            series[name] = torch.from_numpy(_faded(rows, number - first, share))
        trials = Trials(number, tick // per_step, tick + per_step >= ticks)
        stimulus, resets = series.pop("stimulus"), torch.arange(start, start + steps) == 0
        return Chunk(split, start, stimulus, resets, series, trials, image_width=self.image_width)


def mixed(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`. BLAS would round a row differently as the number of rows changes."""
    rows, matrix = np.ascontiguousarray(rows, float), np.ascontiguousarray(matrix, float)
    if rows.shape[1] != len(matrix):
        raise ValueError(f"Cannot multiply shapes {rows.shape} and {matrix.shape}.")
    product = np.zeros((len(rows), matrix.shape[1]))
    if jit_failure():
        return sum(map(np.outer, rows.T, matrix), product)
    _mix()(rows.ctypes.data, matrix.ctypes.data, product.ctypes.data, len(rows), *matrix.shape)
    return product


def _faded(rows: np.ndarray, number: np.ndarray, share: np.ndarray) -> np.ndarray:
    """For each timestep, the row of that `number`, moved by that `share` towards the next."""
    rows, number = np.ascontiguousarray(rows, np.float32), number.astype(np.int64, copy=False)
    if jit_failure():
        return np.asarray(rows[number] + share[:, None] * (rows[number + 1] - rows[number]))
    out = np.empty((len(number), rows.shape[1]), np.float32)
    _fade()(*(array.ctypes.data for array in (rows, number, share, out)), *out.shape)
    return out


@cache
def _mix() -> Native:
    code = Assembly(
        rows=POINTER, matrix=POINTER, product=POINTER, count=INDEX, inner=INDEX, width=INDEX
    )
    rows, matrix, product, count, inner, width = code.arguments

    def add_terms(k: Value, terms: int) -> None:
        """Several in one pass over the product, though still added one by one."""

        def add_to(row: Value) -> None:
            factors = [_at(rows, row * inner + k, j).load(Type("double")) for j in range(terms)]

            def columns(i: Value, lanes: int) -> None:
                doubles, place = Type("double", lanes), _at(product, row * width, i)
                total = place.load(doubles)
                for j, factor in enumerate(factors):
                    total += factor.spread(lanes) * _at(matrix, (k + j) * width, i).load(doubles)
                place.store(total)

            _in_parts(width, (4, 1), columns)

        code.loop(count, add_to)

    _in_parts(inner, (8, 1), add_terms)
    return compile_native(str(code))


@cache
def _fade() -> Native:
    code = Assembly(
        rows=POINTER, number=POINTER, share=POINTER, out=POINTER, steps=INDEX, width=INDEX
    )
    rows, number, share, out, steps, width = code.arguments

    def step(t: Value) -> None:
        row, part = rows.at(number.at(t, "i64").load(INDEX) * width), share.at(t).load(FLOAT)

        def columns(i: Value, lanes: int) -> None:
            now, following = (p.at(i).load(Type("float", lanes)) for p in (row, row.at(width)))
            out.at(t * width).at(i).store(now + part.spread(lanes) * (following - now))

        _in_parts(width, (32, 8, 1), columns)

    code.loop(steps, step)
    return compile_native(str(code))


def _at(doubles: Value, row_start: Value, column: Value | int) -> Value:
    return doubles.at(row_start, "double").at(column, "double")


def _in_parts(size: Value, lengths: tuple[int, ...], body: Callable[[Value, int], None]) -> None:
    """`body(start, length)` over `size` elements, in the longest parts that fit."""

    def cover(start: Value, length: int) -> Value:
        count = (size - start) / length
        size.code.loop(count, lambda i: body(start + i * length, length))
        return start + count * length

    start = size.like(0)
    for length in lengths:
        start = cover(start, length)
