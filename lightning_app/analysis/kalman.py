"""The exact likelihood of linear Gaussian data, which no learner can beat on average."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_discrete_lyapunov


def kalman_surprise(
    observations: np.ndarray,
    transition: np.ndarray,
    innovation_sd: float,
    mixing: np.ndarray,
    observation_sd: float,
) -> np.ndarray:
    """-log p(s_t | s_<t) in nats for each row of [timesteps, channels].

    The model is z_t = transition z_{t-1} + innovation_sd·noise and
    s_t = mixing z_t + observation_sd·noise, with z starting in its stationary distribution.
    """
    observations = np.asarray(observations, dtype=float)
    transition, mixing = np.asarray(transition, dtype=float), np.asarray(mixing, dtype=float)
    if np.abs(np.linalg.eigvals(transition)).max() >= 1:
        raise ValueError("A stationary prior needs a transition with all eigenvalues below 1.")
    # Outside the range of the mixing there is only noise, so the filter can work within it.
    basis, mixing = np.linalg.qr(mixing)
    inside = observations @ basis
    outside = inside @ basis.T
    outside -= observations
    surprise = np.einsum("tc,tc->t", outside, outside) / (2 * observation_sd**2)
    surprise += (len(basis) - len(mixing)) * np.log(2 * np.pi * observation_sd**2) / 2
    state = np.zeros(len(transition))
    spans = _spans(len(observations), transition, innovation_sd, mixing, observation_sd)
    for span, gain, error_covariance in spans:
        carry = transition - gain @ mixing
        drives = inside[span] @ gain.T
        predictions = np.empty_like(drives)
        for step, drive in enumerate(drives):
            predictions[step] = state
            state = carry @ state + drive
        errors = inside[span] - predictions @ mixing.T
        distances = np.sum(errors.T * np.linalg.solve(error_covariance, errors.T), axis=0)
        surprise[span] += (distances + np.linalg.slogdet(2 * np.pi * error_covariance)[1]) / 2
    return surprise


def _spans(
    steps: int,
    transition: np.ndarray,
    innovation_sd: float,
    mixing: np.ndarray,
    observation_sd: float,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Steps that share a gain and an error covariance: one at a time, then all that remain."""
    innovation = innovation_sd**2 * np.eye(len(transition))
    noise = observation_sd**2 * np.eye(len(mixing))
    covariance = solve_discrete_lyapunov(transition, innovation)
    for step in range(steps):
        error_covariance = mixing @ covariance @ mixing.T + noise
        gain = transition @ np.linalg.solve(error_covariance, mixing @ covariance).T
        carry = transition - gain @ mixing
        # Joseph's form: a sum of positive terms, so rounding cannot keep it from converging.
        following = carry @ covariance @ carry.T + gain @ noise @ gain.T + innovation
        if np.abs(following - covariance).max() <= 1e-13 * covariance.max():
            yield slice(step, steps), gain, error_covariance
            return
        yield slice(step, step + 1), gain, error_covariance
        covariance = following
