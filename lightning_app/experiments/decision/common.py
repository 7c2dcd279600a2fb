"""The trained networks that the experiments share, and measurements on them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.bench import Bench, Run
from lightning_app.callbacks.curve_fitting import fits
from lit_models.decision.dynamics import Reduction
from lit_models.decision.module import DecisionCircuit

NETWORKS = 10


def training_trials(bench: Bench) -> int:
    return bench.scaled(5_000, 25_000)


def scale(bench: Bench) -> str:
    return f"{NETWORKS} networks, {training_trials(bench):,} training trials, 1,500 test trials"


def trained(bench: Bench, architecture: str) -> Run:
    options = {"model.replicas": NETWORKS, "data.trials": training_trials(bench)}
    quiet = {"trainer.check_val_every_n_epoch": 1, "trainer.num_sanity_val_steps": 0}
    return bench.fit(architecture, f"decision/{architecture}", options | quiet)


class Behaviour:
    """The networks' metrics and curves on the test trials, under the run's inactivations."""

    def __init__(self, run: Run) -> None:
        means = run.means("test")
        self.metrics = {k: v.numpy() for k, v in run.learner.summarise(means).items()}
        self.curves = run.learner.curves(means)
        self.bias, self.sensitivity = np.array(fits(self.curves["psychometric"])).T
        self.accuracy, self.time = self.metrics["accuracy"], self.metrics["decision_time"]

    def plot(self, panel: Axes, name: str, label: str, color: Any) -> None:
        curve = self.curves[name]
        plots.over_seeds(panel, curve.x, curve.y, label, color, marker="o", ms=3)
        plots.finish(panel, curve.x_label, curve.y_label)


def reductions(run: Run, population: str) -> list[Reduction]:
    """Of each network, from the first 100 test trials."""
    assert isinstance(run.learner, DecisionCircuit)
    rates = run.record(population, run.mark(run.held_out(50_000)))
    return list(map(Reduction.of, rates, run.learner.block(population).numpy()))


def criteria(reduced: list[Reduction]) -> np.ndarray:
    return np.array([reduction.criterion for reduction in reduced])
