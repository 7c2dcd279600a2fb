"""Auditory networks that have been through the curriculum, as a cohort of mice would have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from datamodules.chunk import Split
from datamodules.tones import Tones
from lightning_app.analysis.behaviour import time_to_recover
from lightning_app.inference.model import Model
from lightning_app.studies.experiments.reward.training import UNVALIDATED, learn
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import trace_of

SEEDS, WINDOW = 20, 200
SCALE = f"{SEEDS} seeds with their own streams, the whole curriculum, 4,000 test trials"
PASSIVE, BEHAVING = 0.0, 1.0
_TINY = {
    "model.replicas": 3,
    "data.stage_trials": [WINDOW] * 3,
    "data.held_out_trials": 200,
    "data.development_trials": 100,
    "gate.closed_until": 100,
}


def _developed(lab: Lab, config: str, options: Mapping[str, Any], task: Mapping[str, Any]) -> Model:
    """Cohorts that differ only in the options of the `task` share one run of development."""
    options = {
        "model.replicas": SEEDS,
        "model.own_streams": True,
        "data.timesteps": lab.scaled(100_000, 100_000, 100),
        **UNVALIDATED,
        **(_TINY if lab.tiny else {}),
        **options,
    }
    grown = lab.fit("development", f"auditory/{config}", options)
    if not task:
        return grown
    run = lab.untrained("task", f"auditory/{config}", {**options, **task})
    with torch.no_grad():
        for name, weight in grown.learner.weights.items():
            run.learner.weights[name].copy_(weight)
    run.engine.clock = grown.engine.clock
    return run


class Cohort:
    """Its arrays have a row for each seed."""

    def __init__(
        self,
        lab: Lab,
        config: str,
        options: Mapping[str, Any] | None = None,
        task: Mapping[str, Any] | None = None,
    ) -> None:
        self.run = run = _developed(lab, config, options or {}, task or {})
        assert isinstance(run.stream, Tones)
        self.target, self.ends = run.stream.target, np.array(run.stream.ends) - run.stream.ends[0]
        # Trained here, since the claims are about every training trial.
        parts = [learn(run, min(5_000, left)) for left in range(self.ends[-1], 0, -5_000)]
        correct, choice = (np.hstack([part[k] for part in parts]) for k in ("accuracy", "choice"))
        self.running = sliding_window_view(correct, WINDOW, 1).mean(2)
        self.trials = np.arange(WINDOW, self.ends[-1] + 1)
        first = self.trials <= self.ends[1]
        reached = time_to_recover(self.trials[first], self.running[:, first], np.array(0.8))
        self.trials_to_80 = reached.clip(max=self.ends[1])
        early = correct[:, :WINDOW]
        centre = choice[:, :WINDOW] == early
        self.first_bias = early.mean(1, where=centre) - early.mean(1, where=~centre)
        """The share correct at the target, less that at the foil, in the first trials."""
        frequency, rates = self.responses("test", BEHAVING)
        self.tones, mean = np.unique(frequency), rates.mean(2)
        self.tuning = np.stack([rates[:, frequency == tone].mean(1) for tone in self.tones], 1)
        """[seeds, tones, neurons]."""
        self.at_centre, self.at_foils = (
            mean[:, frequency == self.target],
            mean[:, frequency != self.target],
        )

    def responses(self, split: Split, gate: float) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's frequency, and [seeds, trials, neurons] rates."""
        chunk = self.run.stream.read(split, 0, self.run.stream.length(split))
        gated = replace(chunk, gate=torch.full((1, chunk.steps, 1), gate))
        gated.noise_label = f"at gate {gate:g}"
        return chunk.targets["frequency"][:, 0].numpy(), trace_of(self.run, "cortex", gated)

    def by_class(self, split: Split, gate: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each seed, its responses to the target and to the foils."""
        frequency, rates = self.responses(split, gate)
        return [(seed[frequency == self.target], seed[frequency != self.target]) for seed in rates]

    def centre_minus_foil(self) -> np.ndarray:
        return np.asarray(self.at_centre.mean(1) - self.at_foils.mean(1))
