"""The trained networks that the experiments share, and measurements on them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from datamodules.chunk import Chunk, Split
from impression_native.noise import Noise
from lightning_app.analysis import plots
from lightning_app.analysis.behaviour import Psychometric
from lightning_app.inference.model import Model
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import trace_of
from lit_models.decision.choices import decide
from lit_models.decision.dynamics import Reduction
from lit_models.decision.module import DecisionCircuit

_TINY = {"data.trials": 10, "data.held_out_trials": 80, "data.shortest": 50, "data.longest": 50}


def options(lab: Lab) -> dict[str, Any]:
    return {
        "model.replicas": lab.scaled(10, 20, 3),
        "model.own_streams": True,
        # The experiments measure for themselves.
        "trainer.check_val_every_n_epoch": 1,
        "trainer.num_sanity_val_steps": 0,
        "trainer.limit_val_batches": 1,
    } | (_TINY if lab.tiny else {})


def scale(lab: Lab, trials: int = 25_000) -> str:
    return (
        f"{options(lab)['model.replicas']} networks with their own streams, {trials:,} training "
        "trials, 1,500 held-out trials"
    )


def trained(lab: Lab, config: str) -> Model:
    return lab.fit(config, f"decision/{config}", options(lab))


def untrained(lab: Lab, config: str) -> Model:
    return lab.untrained(config, f"decision/{config}", options(lab))


class Behaviour:
    """Decisions on held-out trials under the run's inactivations. Arrays have a row a network."""

    def __init__(
        self,
        run: Model,
        split: Split = "test",
        networks: Iterable[int] | None = None,
        repeat: int = 0,
    ) -> None:
        """Another `repeat` gives the neurons other noise."""
        chunk, circuit = run.stream.read(split, 0, run.stream.length(split)), run.learner
        assert chunk.trials and isinstance(circuit, DecisionCircuit)
        self.coherence = chunk.targets["coherence"][chunk.trials.last, 0].numpy()
        self.levels, self.counts = np.unique(self.coherence, return_counts=True)
        evidence = chunk.stimulus.numpy().reshape(len(self.coherence), -1, 1)
        alive = {name: np.ones((run.replicas, n), bool) for name, n in circuit.sizes.items()}
        for event in run.parts.inactivation.in_force():
            alive[event.population] &= run.parts.inactivation.alive(event).numpy() > 0
        masks = np.hstack(list(alive.values()))
        choices = [
            decide(circuit, k, evidence, masks[k], Noise(run.engine.seed, k, split, repeat))
            for k in (range(run.replicas) if networks is None else networks)
        ]
        self.right, self.times, missed = map(np.array, zip(*choices, strict=True))
        self.accuracy = (self.right == (self.coherence > 0))[:, self.coherence != 0].mean(1)
        self.time, self.missed = self.times.mean(1), missed.mean(1)

    def by_coherence(self, values: np.ndarray) -> np.ndarray:
        return np.stack([values[:, self.coherence == level].mean(1) for level in self.levels], 1)

    def psychometric(self) -> np.ndarray:
        """The biases and the sensitivities."""
        shares = self.by_coherence(self.right)
        return np.transpose([Psychometric.fit(self.levels, s, self.counts) for s in shares])

    def plot(self, choices: Axes, times: Axes, label: str, color: Any) -> None:
        for panel, values, name, y in (
            (choices, self.right, label, "share of choices to the right"),
            (times, self.times, "", "decision time (timesteps)"),
        ):
            curves = self.by_coherence(values)
            plots.over_seeds(panel, self.levels, curves, name, color, marker="o", ms=3)
            plots.finish(panel, "coherence", y)


def first_trials(run: Model) -> Chunk:
    """A hundred of the validation split, where even an intermittent inactivation is constant."""
    return run.stream.read("val", 0, min(50_000, run.stream.length("val")))


def activity(run: Model, population: str) -> np.ndarray:
    """[networks, timesteps, neurons], under the run's inactivations."""
    return trace_of(run, population, run.parts.mark(first_trials(run)))


def reductions(run: Model, population: str) -> list[Reduction]:
    assert isinstance(run.learner, DecisionCircuit)
    blocks = run.learner.block(population).numpy()
    return list(map(Reduction.of, activity(run, population), blocks))


def criteria(reduced: list[Reduction]) -> np.ndarray:
    return np.array([reduction.criterion for reduction in reduced])
