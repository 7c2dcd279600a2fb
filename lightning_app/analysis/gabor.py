"""Gabor functions fitted to square receptive fields: a wave under a Gaussian envelope."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

_LEAST_EXPLAINED, _LEAST_SELECTIVITY = 0.7, 0.5


class Gabor(NamedTuple):
    image: np.ndarray
    explained: float
    """The share of the field's sum of squares."""
    selectivity: float
    """0 for a round blob or an even field, and near 1 for a grating."""
    degrees: float
    """The direction across its stripes: 0 if they are vertical, and 90 if horizontal."""

    @property
    def is_oriented(self) -> bool:
        """A good fit is not enough, since a Gabor function can also be a blob."""
        return self.explained >= _LEAST_EXPLAINED and self.selectivity >= _LEAST_SELECTIVITY


def fit_gabor(field: np.ndarray) -> Gabor:
    """By least squares, from the best point of a grid, since there are many local minima."""
    side, size = len(field), float(np.linalg.norm(field))
    if not 0 < size < np.inf:
        return Gabor(np.zeros_like(field), 0.0, 0.0, 0.0)
    target = field.ravel().astype(float) / size

    def fitted(shape: np.ndarray) -> np.ndarray:
        waves = _waves(shape, side)
        return np.asarray(waves @ np.linalg.lstsq(waves, target, rcond=1e-6)[0])

    shapes, bases = _grid(side)
    start = shapes[np.square(target @ bases).sum(1).argmax()]
    bounds = [-1, -1, -np.inf, 0, 0.3, 0.3], [side, side, np.inf, 0.5, 2 * side, 2 * side]
    best = least_squares(lambda s: fitted(s) - target, start, bounds=bounds, ftol=1e-3, max_nfev=30)
    image = size * fitted(best.x).reshape(side, side)
    return Gabor(image, 1 - 2 * best.cost, *_orientation(image))


def _waves(shape: np.ndarray, side: int) -> np.ndarray:
    """[pixels, 2]: the even and the odd function, whose mixtures are all amplitudes and phases."""
    row, column, angle, cycles_per_pixel, width, length = shape
    y, x = np.divmod(np.arange(side * side), side)
    place = (x - column + 1j * (y - row)) * np.exp(-1j * angle)
    envelope = (place.real / width) ** 2 + (place.imag / length) ** 2
    wave = np.exp(2j * np.pi * cycles_per_pixel * place.real - envelope / 2)
    return np.stack([wave.real, wave.imag], 1)


@cache
def _grid(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Shapes to start from, and an orthonormal basis of each one's waves."""
    places, angles = np.linspace(0, side - 1, 6), np.arange(12) * np.pi / 12
    widths, lengths = [side / 8, side / 3], [side / 5, side / 2]
    shapes = np.array([*product(places, places, angles, [0.1, 0.22, 0.36], widths, lengths)])
    return shapes, np.linalg.qr(np.array([_waves(shape, side) for shape in shapes])).Q


def _orientation(image: np.ndarray) -> tuple[float, float]:
    """The length and the direction of the mean orientation of the image's spectral power."""
    padded = 4 * len(image)
    power, steps = np.abs(np.fft.fft2(image, (padded, padded))) ** 2, np.fft.fftfreq(padded)
    frequency = steps + 1j * steps[:, None]
    inside = (frequency != 0) & (np.abs(frequency) < 0.5)
    mean = (power * np.exp(2j * np.angle(frequency)))[inside].sum() / power[inside].sum()
    return float(abs(mean)), float(np.angle(mean, deg=True) / 2 % 180)
