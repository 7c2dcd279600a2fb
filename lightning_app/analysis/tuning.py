"""What a population's noisy responses say about a stimulus. Responses are [samples, neurons]."""

import numpy as np


def preferred_stimuli(stimuli: np.ndarray, tuning: np.ndarray) -> np.ndarray:
    """Where each of [neurons, stimuli] curves peaks. Neurons that hardly respond are left out."""
    depth = np.ptp(tuning, axis=1)
    return stimuli[tuning[depth > 0.1 * depth.max()].argmax(1)]


def bias_and_variance(outputs: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    """The squared bias and the variance, which add up to the mean squared error."""
    return np.square(outputs.mean(0) - target).sum(), outputs.var(0).sum()


def d_prime(one: np.ndarray, other: np.ndarray) -> float:
    """How far the first of two sets of numbers lies above the second, in standard deviations."""
    return float((one.mean() - other.mean()) / np.sqrt((one.var() + other.var()) / 2))


def discriminant(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Fisher's axis, of unit length, which points toward the first set of responses."""
    within = np.cov(one.T) + np.cov(other.T)
    axis = np.linalg.lstsq(within, one.mean(0) - other.mean(0))[0]
    return axis / np.linalg.norm(axis)


def volume_fraction(responses: np.ndarray, readout: np.ndarray) -> float:
    """The noise's volume within a readout's span, over that within its own leading components.

    This is Eq. 3.13 of Bredenberg (2022). An orthonormal basis keeps it between 0 and 1.
    """
    covariance, basis = np.cov(responses.T), np.linalg.qr(readout.T).Q
    largest = np.linalg.eigvalsh(covariance)[-len(readout) :]
    return float(np.linalg.det(basis.T @ covariance @ basis) / largest.prod())
