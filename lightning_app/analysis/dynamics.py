"""A linear dynamical system, fitted by expectation-maximisation (Ghahramani and Hinton, 1996).

The tests compare it with statsmodels, which knows no trials and takes minutes on a recording.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_PIECE = 250
"""Fitting cuts longer segments, so that many pieces share one pass through time."""
_LEAST_NOISE = 1e-3
_BOTH = (0, 1), (0, 1)  # Sums over timesteps and pieces.


class Beliefs(NamedTuple):
    """Means are [timesteps, pieces, latents]. Pieces with no gaps share their covariances."""

    predicted: np.ndarray
    filtered: np.ndarray
    predicted_covariance: np.ndarray
    filtered_covariance: np.ndarray


@dataclass
class LinearSystem:
    """z_t = transition z_{t-1} + innovation, and row_t = mixing z_t + independent noise."""

    transition: np.ndarray
    innovation: np.ndarray
    mixing: np.ndarray
    noise: np.ndarray
    """Each channel's variance."""
    start: np.ndarray
    start_covariance: np.ndarray

    @classmethod
    def fit(
        cls, rows: np.ndarray, begins: np.ndarray, mixing: np.ndarray, iterations: int = 100
    ) -> "LinearSystem":
        """From a first guess at the mixing. `begins` marks each segment's first row."""
        eye = np.eye(mixing.shape[1])
        noise = (np.nanmean(rows**2, 0) - np.square(mixing).sum(1)).clip(min=0.05)
        system = cls(0.8 * eye, 0.36 * eye, mixing, noise, 0 * eye[0], eye)
        batches = [rows[places] for places in _batches(begins, _PIECE)]
        for _ in range(iterations):
            system = system._improved(batches)
        return system

    def encode(self, rows: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Kalman filter's latents, and its forecast of each row from those before."""
        filtered, predicted = np.empty((2, len(rows), len(self.start)))
        for places in _batches(begins, len(rows)):
            predicted[places], filtered[places], _, _ = self.filter(rows[places])
        return filtered, predicted @ self.mixing.T

    def filter(self, pieces: np.ndarray) -> Beliefs:
        """For [timesteps, pieces, channels], in which NaN is missing."""
        known, weighted = np.isfinite(pieces), self.mixing / self.noise[:, None]
        evidence, size = np.nan_to_num(pieces) @ weighted, len(self.start)
        each = (weighted[:, :, None] * self.mixing[:, None]).reshape(-1, size * size)
        precisions = (known[:, :1] if known.all() else known) @ each
        mean, covariance = np.tile(self.start, (pieces.shape[1], 1)), self.start_covariance[None]
        found = []
        for seen, precision in zip(evidence, precisions, strict=True):
            precision = precision.reshape(-1, size, size)
            after = np.linalg.solve(np.eye(size) + covariance @ precision, covariance)
            updated = mean + _times(after, seen - _times(precision, mean))
            found.append((mean, updated, np.broadcast_to(covariance, after.shape), after))
            mean = updated @ self.transition.T
            covariance = self.transition @ after @ self.transition.T + self.innovation
        return Beliefs(*map(np.array, zip(*found, strict=True)))

    def smooth(self, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, covariances and lag-one covariances, given all of each piece."""
        predicted, means, expected, covariances = self.filter(pieces)
        gains = np.linalg.solve(expected[1:], self.transition @ covariances[:-1]).mT
        for t in reversed(range(len(gains))):
            means[t] += _times(gains[t], means[t + 1] - predicted[t + 1])
            covariances[t] += gains[t] @ (covariances[t + 1] - expected[t + 1]) @ gains[t].mT
        return means, covariances, covariances[1:] @ gains.mT

    def _improved(self, batches: list[np.ndarray]) -> "LinearSystem":
        sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(()))
        for pieces in batches:
            for name, value in self._statistics(pieces).items():
                sums[name] = sums[name] + value
        ridge = 1e-9 * np.eye(len(self.start))
        transition = sums["lagged"] @ np.linalg.inv(sums["earlier"] + ridge)
        innovation = (sums["later"] - transition @ sums["lagged"].T) / max(1, sums["steps"].item())
        mixing = np.linalg.solve(sums["seen"] + ridge, sums["cross"][..., None])[..., 0]
        noise = (sums["power"] - (mixing * sums["cross"]).sum(1)) / sums["known"].clip(min=1)
        start = sums["start"] / sums["pieces"]
        # A few pieces say little about where one starts, so the whole recording has a vote.
        usual = (sums["first"] + sums["later"]) / (sums["pieces"] + sums["steps"])
        first = (sums["first"] + len(start) * usual) / (sums["pieces"] + len(start))
        start = start * sums["pieces"] / (sums["pieces"] + len(start))
        return LinearSystem(
            transition,
            (innovation + innovation.T) / 2 + ridge,
            mixing,
            noise.clip(min=_LEAST_NOISE),
            start,
            first - np.outer(start, start),
        )

    def _statistics(self, pieces: np.ndarray) -> dict[str, np.ndarray]:
        means, covariances, lagged = self.smooth(pieces)
        known, values, count = np.isfinite(pieces), np.nan_to_num(pieces), pieces.shape[1]
        moments = count * covariances.mean(1) + means.mT @ means
        seen = moments.sum(0)
        if not known.all():
            seen = np.tensordot(known, covariances + means[..., None] * means[..., None, :], _BOTH)
        return {
            "lagged": (count * lagged.mean(1) + means[1:].mT @ means[:-1]).sum(0),
            "earlier": moments[:-1].sum(0),
            "later": moments[1:].sum(0),
            "first": moments[0],
            "start": means[0].sum(0),
            "seen": seen,
            "cross": np.tensordot(values, means, _BOTH),
            "power": np.square(values).sum((0, 1)),
            "known": known.sum((0, 1)),
            "pieces": np.array(count),
            "steps": np.array(count * (len(pieces) - 1)),
        }


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _batches(begins: np.ndarray, longest: int) -> Iterator[np.ndarray]:
    """[timesteps, pieces] row numbers, for the pieces of each length."""
    starts: dict[int, list[int]] = defaultdict(list)
    for first, last in pairwise([0, *(1 + np.flatnonzero(begins[1:])), len(begins)]):
        for start in range(first, last, longest):
            starts[min(longest, last - start)].append(start)
    return (np.add.outer(np.arange(length), found) for length, found in starts.items())
