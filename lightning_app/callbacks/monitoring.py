"""Writes TensorBoard's events and `metrics.json`, against timesteps."""

import time
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from datamodules.chunk import Chunk
from lightning_app.analysis.heatmap import heatmap
from lightning_app.callbacks.base import LearnerCallback
from lightning_app.callbacks.pacing import Pacing
from lightning_app.config_files import flatten
from lightning_app.run_folder import METRICS
from lightning_app.storage import write_json
from lit_models.tally import Tally

_POINTS_PER_VALIDATION = 10
_SECONDS_BETWEEN_PICTURES = 2  # Encoding them takes as long as 50,000 timesteps.


class Monitoring(LearnerCallback):
    def __init__(self, folder: Path, config: dict[str, Any], pacing: Pacing) -> None:
        self.folder = folder
        self.config = config
        self.pacing = pacing
        self.training = Tally()
        self.writer: SummaryWriter | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A killed run may have logged beyond its checkpoint; purging keeps the curves single.
        clock = self.learner.clock
        self.writer = SummaryWriter(
            str(self.folder), purge_step=clock + 1 if clock else 0, max_queue=1000
        )
        self._described, self._next_pictures = False, 0.0

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        self.training.add(batch.steps, outputs["sums"])
        if self.training.steps * _POINTS_PER_VALIDATION >= self.stream.cursor.pause_every:
            self._log_training(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner, speed = self.learner, self.pacing.timesteps_per_second
        self._log_training(trainer)
        norms = {f"norm/{name}": w.flatten(1).norm(dim=1) for name, w in learner.weights.items()}
        self._log(
            trainer, learner.metrics | norms, {"speed/timesteps_per_second": speed} if speed else {}
        )
        assert self.writer
        if time.monotonic() >= self._next_pictures or learner.clock >= self.pacing.end:
            for name, matrix in learner.pictures(self.stream).items():
                self.writer.add_image(name, heatmap(matrix), learner.clock, dataformats="HWC")
            self._next_pictures = time.monotonic() + _SECONDS_BETWEEN_PICTURES
        if not self._described:
            options = {
                k: v if isinstance(v, float | int) else str(v)
                for k, v in flatten(self.config).items()
            }
            for summary in hparams(options, dict.fromkeys(learner.metrics, 0)):
                self.writer.file_writer.add_summary(summary, learner.clock)
            self._described = True
        self.writer.flush()
        metrics = {"timesteps": learner.clock, "timesteps_per_second": speed, **learner.metrics}
        write_json(self.folder / METRICS, metrics)

    def _log_training(self, trainer: Trainer) -> None:
        if self.training.steps:
            metrics = self.learner.summarise(self.training.means())
            self._log(trainer, {f"train/{name}": values for name, values in metrics.items()}, {})
            self.training = Tally()

    def _log(
        self, trainer: Trainer, by_replica: dict[str, Tensor], scalars: dict[str, float]
    ) -> None:
        assert self.writer
        for name, values in by_replica.items():
            finite = values[values.isfinite()]
            if len(finite):
                scalars[name] = float(finite.mean())
        for name, value in scalars.items():
            self.writer.add_scalar(name, value, self.learner.clock)
        for logger in trainer.loggers:
            logger.log_metrics(scalars, step=self.learner.clock)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self.writer:
            self.writer.close()

    on_exception = teardown
