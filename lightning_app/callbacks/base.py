"""Typed access to what a callback works on."""

from typing import cast

from pytorch_lightning import Callback, LightningModule, Trainer

from datamodules.stream import Stream
from lit_models.learner import Learner


class LearnerCallback(Callback):
    learner: Learner
    stream: Stream

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.learner = cast(Learner, pl_module)
        self.stream = trainer.datamodule  # type: ignore[attr-defined]
