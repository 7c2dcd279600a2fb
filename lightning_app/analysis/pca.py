"""Linear codes of a given size, as yardsticks: the best one, and a random one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh


class Stretch(NamedTuple):
    values: np.ndarray
    """[timesteps, channels], with NaN for what is missing."""
    begins: np.ndarray
    """Whether each row has none before it. The first may follow on from the last stretch."""


def linear_scores(
    training: Sequence[Stretch], held_out: Iterable[Stretch], size: int
) -> dict[str, dict[str, float]]:
    """For `pca` and `random` axes, the held-out `r2` and `next_r2` of the best linear readout."""
    data = np.nan_to_num(
        np.concatenate([part.values for part in training], dtype=float), copy=False
    )
    begins = np.concatenate([np.r_[True, part.begins[1:]] for part in training])
    mean, size = data.mean(0), min(size, *data.shape)
    data -= mean
    random = np.random.RandomState(0).standard_normal((data.shape[1], size))
    axes = {"pca": _principal_axes(data, size), "random": random}
    readouts = {}
    for name, matrix in axes.items():
        for score, code in _codes(data @ matrix, begins, np.zeros(size)).items():
            readouts[name, score] = np.linalg.pinv(code.T @ code, hermitian=True) @ (code.T @ data)

    residuals, last, first = dict.fromkeys(readouts, 0.0), np.zeros_like(mean), None
    known, total, squares = np.zeros((3, len(mean)))
    for values, begins in held_out:
        centred = values - mean
        filled = np.nan_to_num(centred)
        for name, matrix in axes.items():
            for score, code in _codes(filled @ matrix, begins, last @ matrix).items():
                residuals[name, score] += np.nansum(
                    np.square(centred - code @ readouts[name, score])
                )
        last, first = filled[-1], filled[0] if first is None else first
        known += np.isfinite(values).sum(0)
        total += np.nansum(centred - first, axis=0)
        squares += np.nansum(np.square(centred - first), axis=0)
    variance = float((squares - total**2 / known.clip(min=1)).sum()) or np.nan
    return {a: {s: 1 - residuals[a, s] / variance for s in ("r2", "next_r2")} for a in axes}


def _codes(latents: np.ndarray, begins: np.ndarray, last: np.ndarray) -> dict[str, np.ndarray]:
    return {"r2": latents, "next_r2": np.vstack([last, latents[:-1]]) * ~begins[:, None]}


def _principal_axes(centred: np.ndarray, count: int) -> np.ndarray:
    """From the smaller of the two Gram matrices."""
    wide = centred.shape[1] > centred.shape[0]
    gram = centred @ centred.T if wide else centred.T @ centred
    vectors: np.ndarray = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1]
    return np.linalg.qr(centred.T @ vectors[:, ::-1])[0] if wide else vectors
