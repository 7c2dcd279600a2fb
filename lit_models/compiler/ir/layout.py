"""How an array lies in memory."""

import math
from typing import NamedTuple

import numpy as np

from lit_models.compiler.ir.buffers import Buffer

_SHORTEST_ROW = 16
PART_UNIT = 128
"""Threads divide an array at multiples of this, so that they share no cache line."""


class Layout(NamedTuple):
    """Strides and sizes count elements."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    size: int
    padded: bool
    """Whether whole vectors may be read and written at the end of a row."""

    def array(self, memory: np.ndarray) -> np.ndarray:
        """View the start of the last axis of `memory` as an array with this layout."""
        strides = memory.strides[:-1] + tuple(memory.itemsize * step for step in self.strides)
        return np.lib.stride_tricks.as_strided(memory, memory.shape[:-1] + self.shape, strides)


class Packing(NamedTuple):
    """A layout for each shape. So a weight, its trace and, unless square, its transpose agree."""

    lanes: int
    """The width of a vector."""
    spiking: frozenset[int] = frozenset()
    """The sizes of the populations whose silent neurons' rows are worth skipping."""
    rings: frozenset[tuple[tuple[int, ...], int]] = frozenset()
    """The shapes that are written one slot at a time, each with the axis of its slots."""
    parts: int = 1
    """Into how many parts a long vector is cut. Each thread takes some that are neighbours."""

    def along(self, shape: tuple[int, ...]) -> int:
        """The axis for vectors: the longest, but rather one that neither spikes nor has slots."""
        axes = [k for k in range(len(shape)) if (shape, k) not in self.rings] or range(len(shape))
        rows = [k for k in axes if shape[k] >= _SHORTEST_ROW and shape[k] not in self.spiking]
        return max(rows or axes, key=shape.__getitem__, default=0)

    def layout(self, buffer: Buffer) -> Layout:
        """Unless its role is plain, a buffer's rows are padded to whole vectors."""
        shape = buffer.shape
        if buffer.role.is_plain:
            plain = tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))
            return Layout(shape, plain, math.prod(shape), padded=False)
        along = self.along(shape) if buffer.along is None else buffer.along
        strides, size = [1] * len(shape), rounded_up(shape[along] if shape else 1, self.lanes)
        for k in reversed(range(len(shape))):
            if k != along:
                strides[k], size = size, size * shape[k]
        return Layout(shape, tuple(strides), size, padded=True)

    def bytes_for(self, buffer: Buffer) -> int:
        return self.layout(buffer).size * buffer.dtype.stored.itemsize


def part_size(size: int, parts: int) -> int:
    """The size of each part of a vector but the last, which takes the rest."""
    return size // parts // PART_UNIT * PART_UNIT


def rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
