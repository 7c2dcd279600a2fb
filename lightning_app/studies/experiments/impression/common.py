"""What the impression learning experiments share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_app.analysis.statistics import autocorrelation
from lightning_app.studies.claims import Control, Verdict

SYNTHETIC = "impression/synthetic"
OWN_STREAMS = {"model.own_streams": True}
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


def as_control(name: str, verdict: Verdict) -> Control:
    """From the same judgement of something that should fail."""
    return Control(name, bool(verdict.passed), verdict.summary[0].lower() + verdict.summary[1:])
