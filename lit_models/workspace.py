"""Copies of a replica's arrays in the layout of the kernels' primitives."""

import math
from contextlib import ExitStack
from itertools import accumulate, pairwise

import numpy as np

from datamodules.primitives.products import padded, tile, untile, zeros


class Workspace(ExitStack):
    """On leaving its `with` block, each copy is written back to the arrays that it was made of."""

    def vector(self, *parts: np.ndarray, extra: int = 0) -> np.ndarray:
        """The parts end to end, and room for `extra` more values."""
        working = joined(*parts, extra=extra)
        for part, piece in zip(parts, _cut(working, [p.size for p in parts]), strict=True):
            self.callback(np.copyto, part, piece.reshape(part.shape))
        return working

    def rows(self, array: np.ndarray) -> np.ndarray:
        """Padded along its last axis."""
        *outer, size = array.shape
        working = zeros(math.prod(outer) * padded(size)).reshape(*outer, padded(size))
        working[..., :size] = array
        self.callback(np.copyto, array, working[..., :size])
        return working

    def matrix(self, *parts: np.ndarray) -> np.ndarray:
        """[post, pre] matrices side by side, as tiles."""
        working = tile(whole := np.hstack(parts))
        for part, piece in zip(parts, _cut(whole, [p.shape[1] for p in parts]), strict=True):
            self.callback(np.copyto, part, piece)
        self.callback(untile, working, whole)  # The last callback runs first.
        return working


def _cut(array: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return [array[..., low:high] for low, high in pairwise(accumulate(sizes, initial=0))]


def joined(*parts: np.ndarray, extra: int = 0) -> np.ndarray:
    """A padded vector that is only read."""
    values = np.concatenate(parts, axis=None)
    vector = zeros(len(values) + extra)
    vector[: len(values)] = values
    return vector
