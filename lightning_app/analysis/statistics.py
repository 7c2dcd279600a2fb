"""Statistics of updates and of time series, all computed in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Interval(NamedTuple):
    """A mean and its 95% confidence interval. `f"{it:.2f}"` gives "0.50 (0.41 to 0.59)"."""

    mean: float
    low: float
    high: float

    def __format__(self, style: str) -> str:
        mean, low, high = (format(value, style or ".3g") for value in self)
        return f"{mean} ({low} to {high})"


def interval(values: ArrayLike) -> Interval:
    """Student's, over independent seeds. For a paired comparison, give the differences."""
    known = np.asarray(values, float).ravel()
    known = known[np.isfinite(known)]
    if len(known) < 2:
        return Interval(float(known[0]) if len(known) else np.nan, -np.inf, np.inf)
    half = stdtrit(len(known) - 1, 0.975) * known.std(ddof=1) / np.sqrt(len(known))
    return Interval(*(float(known.mean() + k * half) for k in (0, -1, 1)))


def difference(these: np.ndarray, those: np.ndarray) -> Interval:
    """Welch's, between the means of two groups that need not be as large."""
    from scipy.stats import ttest_ind

    bounds = ttest_ind(these, those, equal_var=False, nan_policy="omit").confidence_interval()
    return Interval(float(np.nanmean(these) - np.nanmean(those)), *map(float, bounds))


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    """The cosine of the angle between two flattened arrays; zero if either is all zeros."""
    return float(_unit_columns(np.ravel(a)) @ _unit_columns(np.ravel(b)))


class Moments:
    """The running mean and variance, per parameter, of more samples than fit in memory."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: np.ndarray = np.zeros(())
        self._squared_deviations: np.ndarray = np.zeros(())

    def add(self, samples: np.ndarray) -> None:
        """Take in a block of [samples, parameters]."""
        if not len(samples):
            return
        # Merging centred blocks keeps the variance that a raw sum of squares would round away.
        samples = np.asarray(samples, dtype=float)
        shift = samples.mean(0) - self.mean
        share = len(samples) / (self.count + len(samples))
        within, between = len(samples) * samples.var(0), self.count * share * shift**2
        self._squared_deviations = self._squared_deviations + within + between
        self.mean = self.mean + share * shift
        self.count += len(samples)

    @property
    def variance(self) -> np.ndarray:
        """The sample variance of each parameter."""
        if self.count < 2:
            raise ValueError(f"A variance needs at least 2 samples, not {self.count}.")
        return self._squared_deviations / (self.count - 1)

    @property
    def signal_to_noise(self) -> float:
        """Eq. 19 of Bredenberg et al. (2021). A parameter that never moves counts as zero."""
        return float(np.mean(self.mean**2 / np.where(self.mean == 0, 1, self.variance)))

    @property
    def resolution(self) -> float:
        """The norm of the mean over the norm of its standard error: about 1 for pure noise."""
        return float(np.linalg.norm(self.mean) / np.sqrt(self.variance.sum() / self.count))


def autocorrelation(series: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """The autocovariance of [timesteps, channels] over its variance, both summed over channels."""
    steps = len(series)
    if not all(0 <= lag < steps for lag in lags):
        raise ValueError(f"Lags must lie between 0 and {steps - 1}, not {list(lags)}.")
    centred = _centred(series)
    # Each lag is averaged over the pairs it has, so that long lags do not shrink toward zero.
    covariances = [np.vdot(centred[lag:], centred[: steps - lag]) / (steps - lag) for lag in lags]
    return np.array(covariances) / (np.vdot(centred, centred) / steps)


def channel_correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's r across time, averaged over channels. A constant channel counts as zero."""
    return float(np.mean(np.sum(_unit_columns(_centred(a)) * _unit_columns(_centred(b)), axis=0)))


def cross_band_correlation(series: np.ndarray) -> np.ndarray:
    """Pearson's r between all bands of [timesteps, bands]. A constant band gives zeros."""
    bands = _unit_columns(_centred(series))
    return bands.T @ bands


def matrix_similarity(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's r of the entries above the diagonal."""
    above = np.triu_indices_from(a, k=1)
    return cosine(_centred(a[above]), _centred(b[above]))


def _centred(series: np.ndarray) -> np.ndarray:
    # Removing the first row first leaves a constant channel exactly zero; its mean may round.
    shifted = np.subtract(series, series[0], dtype=float)
    return shifted - shifted.mean(0)


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    columns = np.asarray(columns, dtype=float)
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms == 0, 1, norms)
