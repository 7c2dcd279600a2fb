"""The best linear code of a given size, as a yardstick."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import eigh


def pca_r2(
    training: Sequence[np.ndarray], held_out: Iterable[np.ndarray], components: int
) -> float:
    """The held-out R² of principal components. Both are blocks of [timesteps, channels]."""
    data = np.concatenate(training, dtype=float)
    mean = data.mean(0)
    data -= mean
    axes = _principal_axes(data, min(components, *data.shape))
    steps, residual, total, squares = 0, 0.0, np.zeros_like(mean), 0.0
    for block in held_out:
        centred = block - mean
        power = float(np.vdot(centred, centred))
        residual += power - np.square(centred @ axes).sum()
        steps, total, squares = steps + len(block), total + centred.sum(0), squares + power
    variance = squares - total @ total / steps
    return float(1 - residual / variance) if variance > 0 else np.nan


def _principal_axes(centred: np.ndarray, count: int) -> np.ndarray:
    """From the smaller of the two Gram matrices."""
    wide = centred.shape[1] > centred.shape[0]
    gram = centred @ centred.T if wide else centred.T @ centred
    vectors: np.ndarray = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1]
    return np.linalg.qr(centred.T @ vectors[:, ::-1])[0] if wide else vectors
