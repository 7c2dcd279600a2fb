"""What can be read from latents. Each is fitted on training rows, and tuned on validation rows."""

from typing import NamedTuple

import numpy as np

_PENALTIES = 10.0 ** np.arange(-6, 2)
_MOST_CLASSES = 50


class Rows(NamedTuple):
    """Which rows of a recording are for what."""

    train: slice
    val: slice
    scored: slice
    begins: np.ndarray
    """[rows]: whether a row starts a segment, and so has no row before it."""


def r2(truth: np.ndarray, guess: np.ndarray) -> float:
    """Pooled over the channels, and without what is missing. NaN if the truth does not vary."""
    known = np.isfinite(truth)
    mean = np.nansum(truth, axis=0) / known.sum(axis=0).clip(min=1)
    variance = np.nansum(np.square(truth - mean))
    residual = np.square(truth - guess)[known].sum()
    return float(1 - residual / variance) if variance > 1e-12 * np.nansum(truth**2) else np.nan


def earlier(values: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """The row before each row, or zero where there is none."""
    return np.where(begins[:, None], 0, np.roll(values, 1, axis=0))


def ridge(latents: np.ndarray, targets: np.ndarray, rows: Rows) -> np.ndarray:
    """The linear estimate of every row's targets."""
    inputs, fitted = standardised(latents, rows.train), targets[rows.train]
    mean = np.nansum(fitted, axis=0) / np.isfinite(fitted).sum(axis=0).clip(min=1)
    train, known = inputs[rows.train], np.isfinite(fitted)
    gram = train.T @ train / len(train)
    cross = train.T @ np.where(known, fitted - mean, 0) / known.sum(axis=0).clip(min=1)
    weights = [np.linalg.solve(gram + p * np.eye(len(gram)), cross) for p in _PENALTIES]
    best = min(
        weights, key=lambda w: np.nansum((inputs[rows.val] @ w + mean - targets[rows.val]) ** 2)
    )
    return np.asarray(inputs @ best + mean)


def are_classes(behaviour: np.ndarray) -> bool:
    """Text, or a few whole numbers."""
    if behaviour.dtype.kind in "US":
        return True
    known = behaviour[np.isfinite(behaviour)]
    return bool((known == np.rint(known)).all() and len(np.unique(known)) <= _MOST_CLASSES)


def decoding(latents: np.ndarray, behaviour: np.ndarray, rows: Rows) -> float:
    """The accuracy for classes, and otherwise R², of one column of behaviour."""
    if not are_classes(behaviour):
        column = behaviour[:, None].astype(float)
        return r2(column[rows.scored], ridge(latents, column, rows)[rows.scored])
    known = behaviour != "" if behaviour.dtype.kind in "US" else np.isfinite(behaviour)
    one_hot = np.where(known[:, None], behaviour[:, None] == np.unique(behaviour[known]), np.nan)
    right = ridge(latents, one_hot, rows).argmax(1) == one_hot.argmax(1)
    return float(right[rows.scored][known[rows.scored]].mean())


def bits_per_spike(latents: np.ndarray, counts: np.ndarray, rows: Rows) -> float:
    """How much better a Poisson regression predicts the counts than their mean rates do.

    This is the measure of the Neural Latents Benchmark (Pei et al., 2021).
    """
    from sklearn.linear_model import PoissonRegressor

    inputs, gain, spikes = standardised(latents, rows.train), 0.0, 0.0
    for unit in counts.T:
        (x, y), (x_val, y_val), (x_scored, y_scored) = (
            (inputs[part][known := np.isfinite(unit[part])], unit[part][known]) for part in rows[:3]
        )
        if y.any() and y_scored.any() and len(y_val):
            fits = (PoissonRegressor(alpha=a * y.mean()).fit(x, y) for a in (1e-3, 1e-2, 0.1, 1))
            best = max(fits, key=lambda fit: _log_likelihood(y_val, fit.predict(x_val)))
            null = np.full(len(y_scored), y_scored.mean())
            gain += _log_likelihood(y_scored, best.predict(x_scored)) - _log_likelihood(
                y_scored, null
            )
            spikes += y_scored.sum()
    return gain / spikes / np.log(2) if spikes else np.nan


def _log_likelihood(counts: np.ndarray, rates: np.ndarray) -> float:
    return float(np.sum(counts * np.log(rates.clip(min=1e-9)) - rates))


def standardised(latents: np.ndarray, rows: slice) -> np.ndarray:
    """By the mean and the standard deviation of these rows."""
    train = latents[rows].astype(float)
    return np.asarray((latents - train.mean(0)) / np.where(train.std(0) > 0, train.std(0), 1))
