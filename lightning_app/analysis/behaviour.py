"""Psychometric and chronometric fits, and the time that a network takes to recover."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit


class Psychometric(NamedTuple):
    """p(right) = sigmoid(bias + sensitivity x): Eq. 6.9 of Bredenberg (2022), its sign mended."""

    bias: float
    sensitivity: float

    def at(self, x: np.ndarray) -> np.ndarray:
        return expit(self.bias + self.sensitivity * x)

    @classmethod
    def fit(cls, x: np.ndarray, share: np.ndarray, counts: np.ndarray) -> "Psychometric":
        """By maximum likelihood. A perfect step has no best slope, and gets a very steep one."""
        if len(x) < 2 or not np.isfinite(share).all():
            return cls(np.nan, np.nan)
        scale, weights = np.abs(x).max(), counts / counts.sum()
        design = np.stack([np.ones(len(x)), x / scale], 1)

        def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            logits = design @ parameters
            surprise = np.logaddexp(0, logits) - share * logits
            return weights @ surprise, weights * (expit(logits) - share) @ design

        bias, slope = minimize(cost, np.zeros(2), jac=True, tol=1e-9).x
        return cls(bias, slope / scale)


class Chronometric(NamedTuple):
    """time = fastest + slowing exp(-(x / width)²): Eq. 6.10."""

    fastest: float
    slowing: float
    width: float

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.fastest + self.slowing * np.exp(-((x / self.width) ** 2))

    @classmethod
    def fit(cls, x: np.ndarray, times: np.ndarray, counts: np.ndarray) -> "Chronometric":
        """By least squares, with the width kept to what the strengths can resolve."""
        strengths = np.unique(np.abs(x))
        if len(strengths) < 3 or not np.isfinite(times).all():
            return cls(np.nan, np.nan, np.nan)
        weights = np.sqrt(counts / counts.sum())

        def given(width: float) -> "Chronometric":
            design = np.stack([np.ones(len(x)), np.exp(-((x / width) ** 2))], 1)
            fastest, slowing = np.linalg.lstsq(design * weights[:, None], times * weights)[0]
            return cls(fastest, slowing, width)

        best = minimize_scalar(
            lambda width: np.square(weights * (given(width).at(x) - times)).sum(),
            bounds=(strengths[1] / 2, 2 * strengths[-1]),
        )
        return given(best.x)


FITS: dict[str, type[Psychometric] | type[Chronometric]] = {
    "psychometric": Psychometric,
    "chronometric": Chronometric,
}


def time_to_recover(times: np.ndarray, scores: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """The first of `times` at which each row of [networks, times] reaches its goal, or infinity."""
    reached = scores >= np.reshape(goal, (-1, 1))
    return np.where(reached.any(1), times[reached.argmax(1)], np.inf)
