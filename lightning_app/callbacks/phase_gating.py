"""Writes the gate of every training timestep."""

from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from datamodules.primitives.noise import Noise
from datamodules.stream import MOST_TIMESTEPS
from lightning_app.callbacks.base import LearnerCallback
from lit_models.ensemble import value_for
from lit_models.learner import Learner


class PhaseGating(LearnerCallback):
    """The gate: open (1) is impression learning's inference phase, closed (0) its generative one.

    Args:
        schedule: `alternating` starts open. `random` draws each timestep by itself, open as often
            as the two durations would have it. `constant` stays at `level`.
        open_steps: The duration of the open phase, or a list of them to scan.
        closed_steps: The duration of the closed phase, or a list of them to scan.
        level: The gate of the constant schedule.
    """

    def __init__(
        self,
        schedule: Literal["alternating", "random", "constant"] = "alternating",
        open_steps: int | list[int] = 2,
        closed_steps: int | list[int] = 2,
        level: float = 1.0,
    ) -> None:
        check_range("gate.open_steps", open_steps, least=1, most=MOST_TIMESTEPS)
        check_range("gate.closed_steps", closed_steps, least=1, most=MOST_TIMESTEPS)
        check_range("gate.level", level, least=0, most=1)
        self.schedule = schedule
        self.open_steps = open_steps
        self.closed_steps = closed_steps
        self.level = level

    @property
    def durations(self) -> dict[str, int | list[int]]:
        return {"gate.open_steps": self.open_steps, "gate.closed_steps": self.closed_steps}

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Chunk, *_: Any
    ) -> None:
        self.mark(batch, self.learner)

    def mark(self, chunk: Chunk, learner: Learner) -> Chunk:
        """Write the gate into a chunk."""
        gates = [self._gate(chunk, learner.seed, replica) for replica in learner.ensemble.local]
        chunk.gate = torch.from_numpy(np.stack(gates, dtype=np.float32)).to(learner.device)
        return chunk

    def _gate(self, chunk: Chunk, seed: int, replica: int) -> np.ndarray:
        if self.schedule == "constant":
            return np.full((chunk.steps, 1), self.level)
        open_steps = value_for(replica, self.open_steps)
        cycle = open_steps + value_for(replica, self.closed_steps)
        if self.schedule == "random":
            draws = Noise(seed, replica, "gate").uniform(chunk.start, chunk.steps, 1)
            return draws < open_steps / cycle
        one_cycle = np.arange(chunk.start, chunk.start + min(cycle, chunk.steps)) % cycle
        gate = np.tile(one_cycle < open_steps, -(-chunk.steps // cycle))
        return gate[: chunk.steps, None]
