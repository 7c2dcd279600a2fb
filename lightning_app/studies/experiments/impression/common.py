"""What the impression learning experiments share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_app.analysis.statistics import autocorrelation

SYNTHETIC = "impression/synthetic"
LOSS = "negative ELBO (nats per timestep)"


def sized(channels: int, latents: int, timesteps: int) -> dict[str, Any]:
    """Options for synthetic data, and a network that matches it."""
    return {
        "data.channels": channels,
        "data.latents": latents,
        "model.latents": [latents],
        "data.timesteps": timesteps,
    }


def autocorrelations(series: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """[replicas, lags], of [replicas, timesteps, channels]."""
    return np.array([autocorrelation(one, lags) for one in series])
