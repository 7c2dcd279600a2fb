"""The latents, turned so that the first explains the most variance, and each next the most left."""

from dataclasses import dataclass

import numpy as np

from lightning_app.analysis import readouts
from lightning_app.studies.latents.window import Window

_MOST_LAGS = 500


@dataclass(frozen=True)
class Modes:
    """A network's latents are in no order, and another seed mixes them anew. These are the same.

    They are orthonormalised as in Yu et al. (2009).
    """

    mean: np.ndarray
    rotation: np.ndarray
    """[latents, modes]: `series` is `(latents - mean) @ rotation`."""
    series: np.ndarray
    loadings: np.ndarray
    """[modes, channels], orthonormal."""
    shares: np.ndarray
    """Of the training rows' variance."""
    time_constants: np.ndarray
    """The rows after which a mode's autocorrelation first falls below 1/e. NaN if it never does."""

    @classmethod
    def of(cls, latents: np.ndarray, window: Window) -> "Modes":
        train = window.rows.train
        mean, data = latents[train].mean(0), np.nan_to_num(window.data[train])
        data = data - data.mean(0)
        weights = np.linalg.lstsq(latents[train] - mean, data, rcond=1e-6)[0]
        root = np.linalg.qr(latents[train] - mean, mode="r")
        _, sizes, loadings = np.linalg.svd(root @ weights, full_matrices=False)
        loadings *= np.sign(loadings[np.arange(len(sizes)), np.abs(loadings).argmax(1)])[:, None]
        series = (latents - mean) @ (rotation := weights @ loadings.T)
        constants = time_constants(series[train], window.rows.begins[train])
        return cls(mean, rotation, series, loadings, sizes**2 / np.square(data).sum(), constants)


def time_constants(series: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """Only pairs of rows within one segment count."""
    segment, found = np.cumsum(begins), np.full(series.shape[1], np.nan)
    series, last = readouts.standardised(series, slice(None)), np.ones(series.shape[1])
    for lag in range(1, min(_MOST_LAGS, len(series) // 2)):
        if not (paired := segment[lag:] == segment[:-lag]).any() or np.isfinite(found).all():
            break
        now = (series[lag:] * series[:-lag])[paired].mean(0)
        fell = np.isnan(found) & (now < 1 / np.e)
        found[fell] = lag - (1 / np.e - now[fell]) / (last - now)[fell]
        last = now
    return found
