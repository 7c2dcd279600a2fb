"""Writes TensorBoard's events, `validation.csv` and `metrics.json`, against timesteps."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.stream import Stream
from lightning_app.analysis.heatmap import heatmap
from lightning_app.callbacks.base import RunCallback
from lightning_app.callbacks.curve_fitting import fits
from lightning_app.callbacks.divergence import Divergence
from lightning_app.callbacks.inactivation import Inactivation
from lightning_app.callbacks.pacing import Pacing
from lightning_app.config.files import flatten
from lightning_app.runs.folder import METRICS
from lightning_app.runs.history import History
from lightning_app.runs.tensorboard import EventFile
from lightning_app.system.lightning import log_against
from lightning_app.system.storage import write_json
from lit_models.curve import Curve
from lit_models.learner import Learner
from lit_models.observer import Pictures
from lit_models.tally import Tally

_POINTS_PER_VALIDATION = 10
SECONDS_BETWEEN_PICTURES = 5  # Encoding them takes as long as 50,000 timesteps.


class Monitoring(RunCallback):
    def __init__(self, pacing: Pacing, divergence: Divergence, inactivation: Inactivation) -> None:
        self.inactivation = inactivation
        self.pacing = pacing
        self.divergence = divergence
        self.events: EventFile | None = None
        self.history = History()
        self._training = Tally()
        self._next_pictures = 0.0
        self._described = False
        self._release_loggers: Callable[[], None] = lambda: None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._logged_at = clock = self.engine.clock
        self.observer.logs = False
        self._release_loggers = log_against(trainer, lambda: self.engine.clock)
        for logger in trainer.loggers:
            logger.log_hyperparams(flatten(self.config))
        if self.folder:
            # A killed run may have logged beyond its checkpoint.
            first_new = clock if clock == 0 and trainer.num_sanity_val_steps else clock + 1
            self.events = EventFile(self.folder, first_new)
            self.history = History.kept_in(self.folder, first_new)

    def on_fit_end(self, *_: Any) -> None:
        self.observer.logs = True
        self._release_loggers()

    def on_exception(self, *_: Any) -> None:
        self._release_loggers()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        self._training.add(batch.steps, self.observer.training_tally(batch, outputs["measures"]))
        since = self.engine.clock - self._logged_at
        if since * _POINTS_PER_VALIDATION >= self.stream._framework.cursor.pause_every:
            self._log_training(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner, speed = self.learner, self.pacing.timesteps_per_second
        self._log_training(trainer)
        norms = {
            f"norm/{name}": w.flatten(1).norm(dim=1)
            for name, w in learner._framework.engine.main_weights.items()
        }
        self._log(
            trainer,
            self._statistics(
                learner._framework.observer.metrics
                | learner._framework.engine.ensemble.gather(norms)
            ),
        )
        if not learner._framework.engine.clock:
            self._log(trainer, self.inactivation.scalars())
        if speed:
            self._log(trainer, {"speed/timesteps_per_second": speed})
        self.history.add(learner._framework.engine.clock, learner._framework.observer.metrics)
        if not (self.events and self.folder):
            return
        if not self._described:
            self.events.hyperparameters(
                flatten(self.config),
                learner._framework.observer.metrics,
                learner._framework.engine.clock,
            )
            self._described = True
        if (
            time.monotonic() >= self._next_pictures
            or learner._framework.engine.clock >= self.pacing.end
        ):
            for name, picture in pictures_of(learner, self.stream, self.inactivation).items():
                self.events.image(name, pixels(picture), learner._framework.engine.clock)
            self._next_pictures = time.monotonic() + SECONDS_BETWEEN_PICTURES
        metrics = {
            "timesteps": learner._framework.engine.clock,
            "timesteps_per_second": speed,
            **learner._framework.observer.metrics,
        }
        if learner._framework.engine.ensemble.scanned:
            replicas = range(learner._framework.engine.ensemble.total)
            metrics["diverged_at"] = [self.divergence.timesteps.get(k) for k in replicas]
        write_json(self.folder / METRICS, metrics)

    def _log_training(self, trainer: Trainer) -> None:
        if self.engine.clock > self._logged_at:
            metrics = self.engine.ensemble.gather(
                self.observer.summarise(self._training.means()) if self._training.steps else {}
            )
            self._log(trainer, self._statistics({f"train/{k}": v for k, v in metrics.items()}))
            self._log(trainer, self.inactivation.scalars())
            self._training, self._logged_at = Tally(), self.engine.clock

    def _statistics(self, by_replica: dict[str, Tensor]) -> dict[str, float]:
        """The mean and the spread over replicas, and a mean for each point of a scan."""
        scalars = {}
        for name, values in by_replica.items():
            finite = values[values.isfinite()]
            if len(finite):
                scalars[name] = float(finite.mean())
            if len(finite) > 1:
                scalars[f"{name}_sd"] = float(finite.std())
            for label, replicas in self.engine.ensemble.groups().items():
                if name in self.observer.metrics and values[replicas].isfinite().any():
                    scalars[f"scan/{name}/{label}"] = float(values[replicas].nanmean())
        return scalars

    def _log(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        if self.events:
            self.events.scalars(scalars, self.engine.clock)
        for logger in trainer.loggers:
            logger.log_metrics(scalars, step=self.engine.clock)


def pictures_of(learner: Learner, stream: Stream, inactivation: Inactivation) -> Pictures:
    steps = min(
        learner._framework.observer.picture_steps,
        stream.length("val"),
        learner._framework.engine.most_chunk_steps,
    )
    chunk = inactivation.mark(stream.read("val", 0, steps).to(learner.device))
    return learner._framework.observer.pictures(chunk) | learner._framework.observer.held_out_curves


def pixels(picture: np.ndarray | Curve) -> np.ndarray:
    if not isinstance(picture, Curve):
        return heatmap(picture)
    from lightning_app.analysis.curves import draw_curves  # Matplotlib is slow to import.

    labels = picture.x_label, picture.y_label
    return draw_curves(picture.x, picture.y, labels, [fit.at for fit in fits(picture)])
