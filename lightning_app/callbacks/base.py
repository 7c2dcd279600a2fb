"""Typed access to what a callback works on."""

from pathlib import Path
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer

from datamodules.stream import Stream
from lightning_app.system.lightning import stream_of
from lit_models.engine.runner import Engine
from lit_models.learner import Learner
from lit_models.observer import Observer


class LearnerCallback(Callback):
    learner: Learner
    stream: Stream

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.learner = cast(Learner, pl_module)
        self.stream = stream_of(trainer)

    @property
    def engine(self) -> Engine:
        return self.learner._framework.engine

    @property
    def observer(self) -> Observer:
        return self.learner._framework.observer


class RunCallback(LearnerCallback):
    """A callback that writes into the run's folder."""

    folder: Path | None = None
    """None in every process but the first, which does the writing."""
    config: dict[str, Any]
