"""Writes `last.ckpt` and `best.ckpt`."""

import math
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from lightning_app.callbacks.base import LearnerCallback
from lightning_app.checkpoints import Checkpoint
from lightning_app.run_folder import BEST, LAST
from lightning_app.storage import write_bytes


class Checkpointing(LearnerCallback):
    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.folder = folder
        self.config = config
        self.best = math.inf
        self._saved_at: int | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (self.folder / BEST).exists():
            self.best = state_dict["best"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        objective = self.learner.metrics.get(f"val/{self.learner.objective}")
        score = math.inf if objective is None else float(objective.nanmean())
        improved, self.best = score < self.best, min(self.best, score)
        self.save(trainer, as_best=improved)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._saved_at != self.learner.clock:
            self.save(trainer)

    def save(self, trainer: Trainer, as_best: bool = False) -> None:
        states = {callback.state_key: callback.state_dict() for callback in trainer.callbacks}  # type: ignore[attr-defined]
        content = Checkpoint(
            config=self.config,
            clock=self.learner.clock,
            global_step=trainer.global_step,
            state_dict={name: value.cpu() for name, value in self.learner.state_dict().items()},
            channels=self.stream.channels,
            data_fingerprint=self.stream.fingerprint(),
            data_state=self.stream.state_dict(),
            callbacks={key: state for key, state in states.items() if state},
        ).to_bytes()
        # The best goes first, so the last never records a best that was not written.
        for name in [BEST, LAST] if as_best else [LAST]:
            write_bytes(self.folder / name, content)
        self._saved_at = self.learner.clock
