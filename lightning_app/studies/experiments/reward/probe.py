"""Trained recurrent networks, measured at each angle of a grid."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from datamodules.angle import DriftingAngle
from lightning_app.analysis import plots, tuning
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import plot_learning
from lit_models.task_plasticity import TaskPlasticity

_HOLD, _SETTLING, _EVERY = 100_000, 5_000, 25  # timesteps


def scale(lab: Lab) -> str:
    return f"{lab.scaled(4, 20)} seeds, 26 million timesteps; 950 time units at each of 24 angles"


class Probe:
    """Its arrays start with [seeds, angles]."""

    def __init__(self, lab: Lab, task: str, options: Mapping[str, Any] | None = None) -> None:
        options = {"model.replicas": lab.scaled(4, 20), **(options or {})}
        self.run = run = lab.fit(task, f"task_plasticity/{task}", options)
        learner, stream = run.learner, copy(run.stream)
        assert isinstance(learner, TaskPlasticity) and isinstance(stream, DriftingAngle)
        stream.held_out_steps = _HOLD
        self.angles, self.prior = stream.grid, stream.prior(stream.grid)
        rates, stimuli = [], []
        for number in range(len(self.angles)):
            chunk = stream.read("test", number * _HOLD, _HOLD)
            traces = learner.engine.run(chunk, learner.engine.resting_state(), record=["network"])
            rates.append(traces["network"][:, _SETTLING::_EVERY].numpy().copy())
            stimuli.append(chunk.stimulus[0].numpy())
        self.learner, self.rates, self.stimuli = learner, np.stack(rates, 1), np.stack(stimuli)
        self.tuning = self.rates.mean(2)
        self.outputs = self.rates @ learner.readout.numpy()[:, None].mT
        self.positions = np.stack([np.cos(self.angles), np.sin(self.angles)], 1)
        if task == "estimation":
            self.error = np.square(self.outputs - self.positions[:, None]).sum(3).mean(2)
        else:
            self.error = ((self.outputs[..., 0] > 0) != (self.angles > 0)[:, None]).mean(2)

    def expected(self, values: np.ndarray) -> np.ndarray:
        return (values * self.prior).mean(1)

    def near(self, angle: float, values: np.ndarray, within: float = 0.2) -> np.ndarray:
        return values[:, np.cos(self.angles - angle) > np.cos(within)].mean(1)

    def boundary_d_prime(self, probable: bool) -> np.ndarray:
        """Between the two angles on either side of 0, or of π."""
        above, below = (len(self.angles) // 2 + np.array([0, -1])) if probable else (-1, 0)
        return np.array([tuning.d_prime(seed[above], seed[below]) for seed in self.outputs])

    def plot(self, panel: Axes, values: np.ndarray, label: str, color: Any, y: str) -> None:
        plots.over_seeds(panel, self.angles, values, label, color)
        plots.finish(panel, "angle", y)

    def plot_learning(self, panel: Axes, label: str, color: Any) -> None:
        plot_learning(self.run, panel, label, color)
        plots.finish(panel, "timesteps (millions)", "validation loss")
