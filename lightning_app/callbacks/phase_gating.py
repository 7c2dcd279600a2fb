"""Writes the gate of every timestep."""

from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from datamodules.stream import MOST_TIMESTEPS
from impression_native.noise import Noise
from lightning_app.callbacks.base import LearnerCallback
from lit_models.engine.ensemble import value_for
from lit_models.learner import Learner

_MOST_GATES = 2**23


class PhaseGating(LearnerCallback):
    """The gate. Open (1) is impression learning's inference phase, a behaving animal or a teacher.

    Args:
        schedule: `alternating` starts open. `random` draws each timestep by itself, open as often
            as the two durations would have it. `constant` stays at `level`.
        open_steps: The duration of the open phase, or a list of them to scan.
        closed_steps: The duration of the closed phase, or a list of them to scan.
        level: The gate of the constant schedule.
        scope: What shares a gate. Layers or neurons with their own each alternate at a random
            offset, or draw for themselves.
        closed_until: Keep the gate closed up to this timestep, whatever the schedule.
        test_level: The gate in `test` and `predict`. Below 1, predictions mix into perception.
    """

    def __init__(
        self,
        schedule: Literal["alternating", "random", "constant"] = "alternating",
        open_steps: int | list[int] = 2,
        closed_steps: int | list[int] = 2,
        level: float = 1.0,
        scope: Literal["network", "layer", "neuron"] = "network",
        test_level: float = 1.0,
        closed_until: int = 0,
    ) -> None:
        check_range("gate.closed_until", closed_until, least=0, most=MOST_TIMESTEPS)
        check_range("gate.open_steps", open_steps, least=1, most=MOST_TIMESTEPS)
        check_range("gate.closed_steps", closed_steps, least=1, most=MOST_TIMESTEPS)
        check_range("gate.level", level, least=0, most=1)
        check_range("gate.test_level", test_level, least=0, most=1)
        self.schedule = schedule
        self.open_steps = open_steps
        self.closed_steps = closed_steps
        self.level = level
        self.scope = scope
        self.closed_until = closed_until
        self.test_level = test_level

    @property
    def durations(self) -> dict[str, int | list[int]]:
        return {"gate.open_steps": self.open_steps, "gate.closed_steps": self.closed_steps}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if not self.learner._framework.is_prepared:  # Its replicas are not yet made.
            self.engine.scan(self.durations)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.scope != "network":
            gates = self.engine.ensemble.total * sum(self.engine.blueprint.populations.values())
            self.stream.chunk_steps = max(1, min(self.stream.chunk_steps, _MOST_GATES // gates))

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Chunk, *_: Any
    ) -> None:
        self.mark(batch, self.learner)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Chunk, *_: Any
    ) -> None:
        self.mark_for_test(batch)

    def mark(self, chunk: Chunk, learner: Learner) -> Chunk:
        """Write the training gate into a chunk."""
        sizes = (
            []
            if self.scope == "network"
            else list(learner._framework.blueprint.populations.values())
        )
        count = {"network": 1, "layer": len(sizes), "neuron": sum(sizes)}[self.scope]
        gates = np.stack(
            [
                self._gates(chunk, count, learner._framework.engine.seed, k)
                for k in learner._framework.engine.ensemble.local
            ]
        )
        gates[:, : max(0, self.closed_until - chunk.start)] = 0
        if self.scope == "layer":
            gates = gates.repeat(sizes, axis=2)
        chunk.gate = torch.from_numpy(gates.astype(np.float32)).to(learner.device)
        return chunk

    def mark_for_test(self, chunk: Chunk) -> Chunk:
        chunk.gate = chunk.stimulus.new_full((1, chunk.steps, 1), self.test_level)
        return chunk

    def _gates(self, chunk: Chunk, count: int, seed: int, replica: int) -> np.ndarray:
        """[timesteps, count]."""
        if self.schedule == "constant":
            return np.full((chunk.steps, count), self.level)
        open_steps, noise = value_for(replica, self.open_steps), Noise(seed, replica, "gate")
        cycle = open_steps + value_for(replica, self.closed_steps)
        if self.schedule == "random":
            return noise.uniform(chunk.start, chunk.steps, count) < open_steps / cycle
        offsets = 0 if self.scope == "network" else (cycle * noise.uniform(0, 1, count)).astype(int)
        one_cycle = np.arange(chunk.start, chunk.start + min(cycle, chunk.steps))[:, None] + offsets
        return np.tile(one_cycle % cycle < open_steps, (-(-chunk.steps // cycle), 1))[: chunk.steps]
