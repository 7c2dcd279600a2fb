"""Copies of a replica's arrays in the layout of the kernels' primitives."""

from typing import Self

import numpy as np

from datamodules.primitives.products import tile, untile, zeros


class Workspace:
    """On leaving its `with` block, each copy is written back to the arrays that it was made of."""

    def __init__(self) -> None:
        self._copies: list[tuple[np.ndarray, tuple[np.ndarray, ...], bool]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for working, parts, tiled in self._copies:
            if tiled:
                matrix = np.hstack(parts)
                untile(working, matrix)
                pieces = np.hsplit(matrix, np.cumsum([part.shape[1] for part in parts]))
            else:
                pieces = np.split(working, np.cumsum([part.size for part in parts]))
            for part, piece in zip(parts, pieces, strict=False):
                part[...] = piece.reshape(part.shape)

    def vector(self, *parts: np.ndarray, extra: int = 0) -> np.ndarray:
        """The parts end to end, and room for `extra` more values."""
        self._copies.append((working := joined(*parts, extra=extra), parts, False))
        return working

    def matrix(self, *parts: np.ndarray) -> np.ndarray:
        """[post, pre] matrices side by side, as tiles."""
        self._copies.append((working := tile(np.hstack(parts)), parts, True))
        return working


def joined(*parts: np.ndarray, extra: int = 0) -> np.ndarray:
    """A padded vector that is only read."""
    values = np.concatenate(parts, axis=None)
    vector = zeros(len(values) + extra)
    vector[: len(values)] = values
    return vector
