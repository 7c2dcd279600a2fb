"""The methods that a lab would otherwise use. A row's latents depend on no later row."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from sklearn.decomposition import PCA, FactorAnalysis

from lightning_app.analysis.dynamics import LinearSystem
from lightning_app.analysis.readouts import Rows, earlier, r2, ridge

_LEAKS = 0.3, 0.5, 0.7, 0.8, 0.9, 0.95


class Encoding(NamedTuple):
    """What a method makes of every row."""

    latents: np.ndarray
    reconstruction: np.ndarray
    forecast: np.ndarray
    """From the rows before it."""


def pca(data: np.ndarray, rows: Rows, size: int) -> Encoding:
    return _static(PCA(size, random_state=0), data, data, rows)


def factor_analysis(data: np.ndarray, rows: Rows, size: int) -> Encoding:
    with warnings.catch_warnings(action="ignore"):  # On rounds that run out, and constant channels.
        return _static(FactorAnalysis(size, random_state=0, max_iter=200), data, data, rows)


def smoothed_pca(data: np.ndarray, rows: Rows, size: int) -> Encoding:
    """After the exponential smoothing that forecasts the validation rows best."""
    edges = list(pairwise([0, *(1 + np.flatnonzero(rows.begins[1:])), len(data)]))

    def code(leak: float) -> Encoding:
        parts = (lfilter([1 - leak], [1, -leak], np.nan_to_num(data[a:b]), 0) for a, b in edges)
        return _static(PCA(size, random_state=0), np.concatenate(list(parts)), data, rows)

    return max(map(code, _LEAKS), key=lambda c: r2(data[rows.val], c.forecast[rows.val]))


def kalman_filter(data: np.ndarray, rows: Rows, size: int) -> Encoding:
    train = data[rows.train]
    axes = PCA(size, random_state=0).fit(np.nan_to_num(train))
    guess = axes.components_.T * np.sqrt(axes.explained_variance_ / 2)
    system = LinearSystem.fit(train, rows.begins[rows.train], guess)
    latents, forecast = system.encode(data, rows.begins)
    return Encoding(latents, latents @ system.mixing.T, forecast)


PEERS: dict[str, Callable[[np.ndarray, Rows, int], Encoding]] = {
    "PCA": pca,
    "PCA after smoothing": smoothed_pca,
    "factor analysis": factor_analysis,
    "Kalman filter": kalman_filter,
}


def _static(method: PCA, seen: np.ndarray, data: np.ndarray, rows: Rows) -> Encoding:
    """A gap counts as the channel's mean, and a regression on the last latents forecasts."""
    seen = np.nan_to_num(seen)
    latents = method.fit(seen[rows.train]).transform(seen)
    forecast = ridge(earlier(latents, rows.begins), data, rows)
    return Encoding(latents, latents @ method.components_ + method.mean_, forecast)
