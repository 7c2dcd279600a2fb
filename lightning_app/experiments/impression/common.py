"""What the impression learning experiments share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis.plots import band
from lightning_app.analysis.statistics import autocorrelation
from lightning_app.experiments.bench import Run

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


def plot_loss(panel: Axes, run: Run, label: str, color: str, **style: Any) -> None:
    steps, loss = run.curve("val/loss")
    band(panel, steps / 1e6, loss, run.curve("val/loss_sd")[1], label, color, **style)
