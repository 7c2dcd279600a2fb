"""How an array lies in memory."""

import math
from typing import NamedTuple

import numpy as np

_LINE = 16  # Floats in a cache line.
_SHORTEST_ROW = 16


class Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    size: int
    padded: bool
    """Whether whole vectors may be read and written at the end of a row."""

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Layout":
        """As NumPy has it."""
        strides = tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return cls(shape, strides, math.prod(shape), padded=False)

    def array(self, memory: np.ndarray) -> np.ndarray:
        """A view of the start of the last axis of `memory`."""
        strides = memory.strides[:-1] + tuple(4 * stride for stride in self.strides)
        return np.lib.stride_tricks.as_strided(memory, memory.shape[:-1] + self.shape, strides)


class Packing(NamedTuple):
    """A layout for each shape. So a weight, its trace and, unless square, its transpose agree."""

    lanes: int
    spiking: frozenset[int] = frozenset()
    """The sizes of the populations whose silent neurons' rows are worth skipping."""

    def along(self, shape: tuple[int, ...]) -> int:
        """The axis that vectors run along: the longest, but rather one that does not spike."""
        rows = [size for size in shape if size >= _SHORTEST_ROW and size not in self.spiking]
        return shape.index(max(rows or shape)) if shape else 0

    def layout(self, shape: tuple[int, ...], along: int | None = None) -> Layout:
        """With that axis innermost, and padded to whole vectors."""
        along = self.along(shape) if along is None else along
        strides, size = [1] * len(shape), rounded_up(shape[along] if shape else 1, self.lanes)
        for k in reversed(range(len(shape))):
            if k != along:
                strides[k], size = size, size * shape[k]
        return Layout(shape, tuple(strides), size, padded=True)


def rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def allocate(rows: int, size: int) -> np.ndarray:
    """Zeros. Each row starts on a cache line, with a margin for vectors and for other threads."""
    width = rounded_up(size, _LINE) + 8 * _LINE
    memory = np.zeros(rows * width + _LINE, np.float32)
    skip = -memory.ctypes.data // 4 % _LINE
    return memory[skip : skip + rows * width].reshape(rows, width)
