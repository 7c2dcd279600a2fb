"""Recurrent networks, measured at each angle of a grid. Arrays start with [seeds, angles]."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from datamodules.angle import DriftingAngle
from lightning_app.analysis import plots, tuning
from lightning_app.inference.model import Model
from lightning_app.studies.experiments.reward.training import UNVALIDATED, learn
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import plot_learning
from lit_models.task_plasticity import TaskPlasticity

_TRIALS, _EVERY = 260, 25  # Rates are sampled in every 25th timestep.


def seeds(lab: Lab) -> int:
    return lab.scaled(4, 20, 2)


def scale(lab: Lab) -> str:
    return (
        f"{seeds(lab)} seeds with their own streams, 26 million timesteps; 120 time units at each "
        "of 24 angles, after each of the last 8 trials"
    )


def _fitted(lab: Lab, task: str, options: Mapping[str, Any], trials: int) -> Model:
    steps = lab.scaled(100_000, 100_000, 20)
    options = {
        "model.replicas": seeds(lab),
        "model.own_streams": True,
        "data.trial_steps": steps,
        "data.held_out_steps": lab.scaled(2_000, 2_000, 8),
        "data.chunk_steps": 100_000,  # So that each trial's path is drawn once.
        "data.timesteps": max(trials, 1) * steps,
        "trainer.val_check_interval": lab.scaled(1 / 11, 1 / 11, 1.0),
        **options,
    }
    if not trials:
        return lab.untrained(task, f"task_plasticity/{task}", options | UNVALIDATED)
    quick = {"trainer.num_sanity_val_steps": 0} if lab.tiny else {}
    return lab.fit(task, f"task_plasticity/{task}", options | quick)


class Snapshot:
    """The responses at one moment of training, without plasticity."""

    def __init__(self, learner: TaskPlasticity, stream: DriftingAngle) -> None:
        hold, engine, angles = stream.held_out_steps, learner.engine, stream.grid
        rates, stimuli = [], []
        for number in range(len(angles)):
            chunk = stream.read("test", number * hold, hold)
            chunk.noise_label = f"probe at {engine.clock}"
            traces = engine.run(chunk, engine.resting_state(), record=["network"])
            rates.append(traces["network"][:, hold // 5 :: _EVERY].clone())
            stimuli.append(chunk.stimulus[0])
        self.rates = torch.stack(rates, 1).numpy()
        self.tuning, self.readout = self.rates.mean(2), learner.readout.numpy().copy()
        self.outputs = self.rates @ self.readout[:, None].mT
        self.energy = np.stack(
            [
                learner.energy(r[:, ::4], s).mean(1).numpy()
                for r, s in zip(rates, stimuli, strict=True)
            ],
            1,
        )
        self.recurrent_current = np.abs(self.tuning @ learner.recurrent.numpy()).mean(2)
        self.input_current = np.abs(np.stack(stimuli) @ learner.input.numpy().mT).mean(2)
        self.positions = np.stack([np.cos(angles), np.sin(angles)], 1)
        if learner.options.classifies:
            self.error = ((self.outputs[..., 0] > 0) != (angles > 0)[:, None]).mean(2)
        else:
            self.error = np.square(self.outputs - self.positions[:, None]).sum(3).mean(2)

    def d_prime(self, above: int, below: int) -> np.ndarray:
        """Of the output, between two angles of the grid."""
        return np.array([tuning.d_prime(seed[above], seed[below]) for seed in self.outputs])


class TuningProbe:
    """A network leans toward the angles that it saw last, so several moments are averaged."""

    def __init__(
        self, lab: Lab, task: str, options: Mapping[str, Any] | None = None, trained: bool = True
    ) -> None:
        later = lab.scaled(7, 7, 1) if trained else 0
        self.run = run = _fitted(lab, task, options or {}, trained * (_TRIALS - later))
        learner, stream = run.learner, copy(run.stream)
        assert isinstance(learner, TaskPlasticity) and isinstance(stream, DriftingAngle)
        stream.held_out_steps = lab.scaled(15_000, 15_000, 250)
        self.angles, self.prior = stream.grid, stream.prior(stream.grid)
        self.snapshots = [Snapshot(learner, stream)]
        for _ in range(later):
            learn(run, stream.trial_steps)
            self.snapshots.append(Snapshot(learner, stream))
        self.tuning, self.error = self.mean(lambda s: s.tuning), self.mean(lambda s: s.error)

    def mean(self, measure: Callable[[Snapshot], Any]) -> np.ndarray:
        return np.asarray(np.mean([measure(snapshot) for snapshot in self.snapshots], 0))

    def expected(self, values: np.ndarray) -> np.ndarray:
        return (values * self.prior).mean(1)

    def near(self, angle: float, values: np.ndarray, within: float = 0.2) -> np.ndarray:
        return values[:, np.cos(self.angles - angle) > np.cos(within)].mean(1)

    def plot(
        self, panel: Axes, values: np.ndarray, label: str, color: Any, y: str, **style: Any
    ) -> None:
        plots.over_seeds(panel, self.angles, values, label, color, **style)
        plots.finish(panel, "angle (radians)", y)

    def plot_learning(self, panel: Axes, label: str, color: Any) -> None:
        plot_learning(self.run, panel, label, color)
        plots.finish(panel, "timesteps (millions)", "validation loss")


def probed(
    lab: Lab, task: str, options: Mapping[str, Any] | None = None, trained: bool = True
) -> TuningProbe:
    """Three experiments share the shipped estimation network, which is measured once."""
    if trained and task == "estimation" and not options:
        return _shared(*astuple(lab))
    return TuningProbe(lab, task, options, trained)


@lru_cache(maxsize=1)
def _shared(*lab: Any) -> TuningProbe:
    return TuningProbe(Lab(*lab), "estimation")
