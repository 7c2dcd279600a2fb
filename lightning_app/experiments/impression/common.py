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


def plot_curve(
    panel: Axes, run: Run, label: str, color: str, tag: str = "val/loss", **style: Any
) -> None:
    steps, mean = run.curve(tag)
    error = run.curve(f"{tag}_sd")[1] / run.learner.ensemble.total**0.5
    band(panel, steps / 1e6, mean, error, label, color, **style)
