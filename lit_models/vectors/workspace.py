"""Copies of a replica's arrays in the layout of the kernels' primitives."""

import math
from contextlib import ExitStack
from itertools import accumulate, pairwise

import numpy as np

from lit_models.vectors.products import padded, tile, untile, zeros
from lit_models.vectors.simd import LANES


class Workspace(ExitStack):
    """On leaving its `with` block, each copy is written back to the arrays that it was made of."""

    def vector(self, *parts: np.ndarray, extra: int = 0) -> np.ndarray:
        """The parts end to end, and room for `extra` more values."""
        working = joined(*parts, extra=extra)
        for part, piece in zip(parts, _cut(working, [p.size for p in parts]), strict=True):
            self.callback(np.copyto, part, piece.reshape(part.shape))
        return working

    def rows(self, array: np.ndarray, extra: int = 0) -> np.ndarray:
        """Padded along its last axis, with room for `extra` more values."""
        *outer, size = array.shape
        working = zeros(math.prod(outer) * (width := padded(size + extra))).reshape(*outer, width)
        working[..., :size] = array
        self.callback(np.copyto, array, working[..., :size])
        return working

    def matrix(self, *parts: np.ndarray) -> np.ndarray:
        """[post, pre] matrices side by side, as tiles."""
        whole = self._side_by_side(parts, len(parts[0]))
        working = tile(whole)
        self.callback(untile, working, whole)  # The last callback runs first.
        return working

    def strips(self, *parts: np.ndarray) -> np.ndarray:
        """The same in the layout of `batches`."""
        whole = self._side_by_side(parts, padded(len(parts[0])))
        view = whole.reshape(-1, LANES, whole.shape[1]).mT
        working = zeros(view.size).reshape(view.shape)
        working[...] = view
        self.callback(np.copyto, view, working)
        return working

    def _side_by_side(self, parts: tuple[np.ndarray, ...], rows: int) -> np.ndarray:
        widths = [part.shape[1] for part in parts]
        whole = np.zeros((rows, sum(widths)), np.float32)
        for part, piece in zip(parts, _cut(whole[: len(parts[0])], widths), strict=True):
            piece[...] = part
            self.callback(np.copyto, part, piece)
        return whole


def _cut(array: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return [array[..., low:high] for low, high in pairwise(accumulate(sizes, initial=0))]


def joined(*parts: np.ndarray, extra: int = 0) -> np.ndarray:
    """A padded vector that is only read."""
    values = np.concatenate(parts, axis=None)
    vector = zeros(len(values) + extra)
    vector[: len(values)] = values
    return vector
