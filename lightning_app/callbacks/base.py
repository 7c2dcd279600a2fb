"""Typed access to what a callback works on."""

from pathlib import Path
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer

from datamodules.stream import Stream
from lightning_app.system.lightning import stream_of
from lit_models.learner import Learner


class LearnerCallback(Callback):
    learner: Learner
    stream: Stream

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.learner = cast(Learner, pl_module)
        self.stream = stream_of(trainer)


class RunCallback(LearnerCallback):
    """A callback that writes into the run's folder."""

    folder: Path | None = None
    """None in every process but the first, which does the writing."""
    config: dict[str, Any]
