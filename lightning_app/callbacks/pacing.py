"""Runs Lightning's loop by the learner's clock."""

import math
import sys
import time
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from datamodules.stream import MOST_TIMESTEPS, Stream
from lightning_app.callbacks.base import LearnerCallback
from lightning_app.system.lightning import set_progress

_VALIDATIONS = 20


class Pacing(LearnerCallback):
    """Counts passes, schedules validation and times the training.

    All of it follows from the clock, so none of Lightning's loop state is saved, and a run may
    resume in mid-pass with another chunk size or length. It must be the last callback, so that
    what the others do after a validation is not timed.
    """

    def __init__(self, global_step: int, interval: float | None, passes: int | None) -> None:
        """The last two are Lightning's val_check_interval and check_val_every_n_epoch."""
        self.interval, self.passes = interval, passes
        self.global_step = global_step
        self.seconds = 0.0
        self.timesteps = 0
        self._since = 0.0

    @property
    def timesteps_per_second(self) -> float:
        """Summed over replicas."""
        return self.timesteps * self.engine.ensemble.total / self.seconds if self.seconds else 0.0

    @staticmethod
    def last_timestep(trainer: Trainer, stream: Stream) -> int:
        passes = trainer.max_epochs
        return (
            MOST_TIMESTEPS
            if passes is None or passes < 0
            else passes * stream._framework.pass_steps
        )

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        # The sanity check serves as the validation of the untrained network.
        if trainer.num_sanity_val_steps:
            trainer.num_sanity_val_steps = sys.maxsize if self.engine.clock == 0 else 0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        clock, pass_steps = self.engine.clock, self.stream._framework.pass_steps
        self.end = self.last_timestep(trainer, self.stream)
        self.endless = self.end == MOST_TIMESTEPS
        # The learner does this too, unless a user's rule has replaced that hook.
        self.stream._framework.cursor.position = self._reached = clock
        self.stream._framework.cursor.pause_every = self._validation_interval()
        set_progress(trainer, min(clock, self.end) // pass_steps, self.global_step)

    def _validation_interval(self) -> int:
        """In timesteps. Unless an option says otherwise, there are twenty validations a run."""
        if isinstance(self.interval, int):
            return self.interval * self.stream._framework.batch_steps
        if self.interval or self.passes or self.endless:
            return max(
                1,
                round(
                    (self.interval or 1) * (self.passes or 1) * self.stream._framework.pass_steps
                ),
            )
        return max(1, math.ceil(self.end / _VALIDATIONS))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        cursor, clock = self.stream._framework.cursor, self.engine.clock
        due = (
            clock // cursor.pause_every > self._reached // cursor.pause_every
            or clock >= self.end
            or trainer.global_step == trainer.max_steps
        )
        trainer.val_check_batch = 1 if due else sys.maxsize
        self.timesteps += clock - self._reached
        self.seconds += time.perf_counter() - self._since
        self._reached = clock
        self._since = time.perf_counter()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.perf_counter()

    on_validation_end = on_train_start
