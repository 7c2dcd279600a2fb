"""The trained networks that the experiments share, and measurements on them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.callbacks.curve_fitting import fits
from lightning_app.inference.model import Model
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    held_out_chunk,
    held_out_means,
    trace_of,
)
from lit_models.decision.dynamics import Reduction
from lit_models.decision.module import DecisionCircuit

NETWORKS = 10


def training_trials(lab: Lab) -> int:
    return lab.scaled(5_000, 25_000)


def scale(lab: Lab) -> str:
    return f"{NETWORKS} networks, {training_trials(lab):,} training trials, 1,500 test trials"


def trained(lab: Lab, architecture: str) -> Model:
    options = {"model.replicas": NETWORKS, "data.trials": training_trials(lab)}
    quiet = {"trainer.check_val_every_n_epoch": 1, "trainer.num_sanity_val_steps": 0}
    return lab.fit(architecture, f"decision/{architecture}", options | quiet)


class Behaviour:
    """The networks' metrics and curves on the test trials, under the run's inactivations."""

    def __init__(self, run: Model) -> None:
        means = held_out_means(run, "test")
        self.metrics = {k: v.numpy() for k, v in run.observer.summarise(means).items()}
        self.curves = run.observer.curves(means)
        self.bias, self.sensitivity = np.array(fits(self.curves["psychometric"])).T
        self.accuracy, self.time = self.metrics["accuracy"], self.metrics["decision_time"]

    def plot(self, panel: Axes, name: str, label: str, color: Any) -> None:
        curve = self.curves[name]
        plots.over_seeds(panel, curve.x, curve.y, label, color, marker="o", ms=3)
        plots.finish(panel, curve.x_label, curve.y_label)


def reductions(run: Model, population: str) -> list[Reduction]:
    """Of each network, from the first 100 test trials."""
    assert isinstance(run.learner, DecisionCircuit)
    rates = trace_of(run, population, run.parts.mark(held_out_chunk(run, 50_000)))
    return list(map(Reduction.of, rates, run.learner.block(population).numpy()))


def criteria(reduced: list[Reduction]) -> np.ndarray:
    return np.array([reduction.criterion for reduction in reduced])
