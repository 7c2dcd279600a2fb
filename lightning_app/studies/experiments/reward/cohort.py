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
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import trace_of
from lit_models.levels import tuning_curves

SEEDS, WINDOW = 20, 200
SCALE = f"{SEEDS} seeds, the whole curriculum, 4,000 test trials"


class Cohort:
    """Its arrays have a row for each seed."""

    def __init__(self, lab: Lab, variant: str, options: Mapping[str, Any] | None = None) -> None:
        options = {"model.replicas": SEEDS, **(options or {})}
        self.run = run = lab.untrained(variant, f"auditory/{variant}", options)
        assert isinstance(run.stream, Tones)
        self.target, self.ends = run.stream.target, np.array(run.stream.ends) - run.stream.ends[0]
        # Trained here, since the claims are about every training trial.
        chunks = map(run.parts.mark, run.stream.chunks("train"))
        correct = np.hstack([run.engine.learn(chunk)["accuracy"].numpy() for chunk in chunks])
        self.running = sliding_window_view(correct[:, -self.ends[-1] :], WINDOW, 1).mean(2)
        self.trials = np.arange(WINDOW, self.ends[-1] + 1)
        first = self.trials <= self.ends[1]
        self.trials_to_80 = time_to_recover(
            self.trials[first], self.running[:, first], np.array(0.8)
        )

    def responses(self, split: Split, gate: float) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's frequency, and [seeds, trials, neurons] rates."""
        chunk = self.run.stream.read(split, 0, self.run.stream.length(split))
        gated = replace(chunk, gate=torch.full((1, chunk.steps, 1), gate))
        return chunk.targets["frequency"][:, 0].numpy(), trace_of(self.run, "cortex", gated)

    def by_class(self, split: Split, gate: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each seed, its responses to the target and to the foils."""
        frequency, rates = self.responses(split, gate)
        return [(seed[frequency == self.target], seed[frequency != self.target]) for seed in rates]

    def tuning(self) -> tuple[np.ndarray, np.ndarray]:
        """The tones, and the population's mean rate at each while behaving."""
        frequency, rates = self.responses("test", 1.0)
        return tuning_curves(frequency, rates.mean(2).T)

    def centre_minus_foil(self) -> np.ndarray:
        return np.array([hit.mean() - foil.mean() for hit, foil in self.by_class("test", 1.0)])
