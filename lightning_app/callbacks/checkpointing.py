"""Writes `last.ckpt` and `best.ckpt`, and stops on a signal with nothing lost."""

import math
import time
from functools import partial
from types import FrameType
from typing import Any, Literal

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Timer

from datamodules.errors import InputError, check_range
from lightning_app.callbacks.base import RunCallback
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.folder import BEST, LAST
from lightning_app.system import signals
from lightning_app.system.lightning import callbacks_of
from lightning_app.system.processes import highest
from lightning_app.system.storage import write_bytes

STOPPED_EARLY = "stopped_early"
_SAVE_NOW = 1  # Below every stop signal's number, so that stopping wins.


class Checkpointing(RunCallback):
    """A checkpoint at each validation, at a time interval, on a signal and at the end.

    Args:
        every_seconds: The longest time without a checkpoint.
        best_by: The validation metric that chooses `best.ckpt`. By default, the loss, or else
            the return.
        best_is: Which end of that metric is best.
    """

    def __init__(
        self,
        every_seconds: float = 300.0,
        best_by: str | None = None,
        best_is: Literal["lowest", "highest"] = "lowest",
    ) -> None:
        check_range("checkpoint.every_seconds", every_seconds, least=0)
        self.every_seconds = every_seconds
        self.best_by = best_by
        self.sign = 1 if best_is == "lowest" else -1
        self.writes = True
        """If not, it only stops the run between chunks."""
        self.stopped_early = ""
        """Why a callback has ended the run before its length, if one has."""
        self.best = math.inf
        self.best_clock: int | None = None
        self.stop_signal = 0
        self._saved_clock: int | None = None
        self._saved_time = time.monotonic()

    @property
    def metric(self) -> str:
        return self.best_by or ("return" if self._is_by_return else self.learner.objective)

    @property
    def _is_by_return(self) -> bool:
        """Whether the rule acts and has no objective of its own, so its return decides."""
        has_objective = f"val/{self.learner.objective}" in self.observer.metrics
        return bool(self.engine.loop) and not (self.best_by or has_objective)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "clock": self.best_clock, "by": [self.best_by, self.sign]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        same_measure = state_dict.get("by") == [self.best_by, self.sign]
        if same_measure and self.folder and (self.folder / BEST).exists():
            self.best, self.best_clock = state_dict["best"], state_dict["clock"]

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # This replaces Lightning's handlers, which would stop or save in the middle of a chunk.
        signals.handle(self._note_signal)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save if the folder has no checkpoint yet, so that whatever follows can be resumed."""
        signals.handle(self._note_signal)
        if highest(trainer, self._awaits_first_save):
            self._save(trainer)

    @property
    def _awaits_first_save(self) -> bool:
        return bool(self.writes and self.folder and not (self.folder / LAST).exists())

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        self.stop_signal = number

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        """Here the last chunk and its validation are complete, and the next has not begun."""
        overdue = time.monotonic() - self._saved_time >= self.every_seconds
        reason = highest(trainer, self.stop_signal or (_SAVE_NOW if overdue else 0))
        if reason:
            self._save_if_new(trainer)
        if reason > _SAVE_NOW:
            raise signals.Stopped(reason)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        values = self.observer.metrics.get(f"val/{self.metric}")
        if values is None and self.best_by:
            known = ", ".join(name.removeprefix("val/") for name in self.observer.metrics)
            raise InputError(
                f"--checkpoint.best_by {self.best_by} is no metric.\nChoose from: {known}."
            )
        sign = -1 if self._is_by_return else self.sign
        score = math.inf if values is None else sign * float(values.nanmean())
        # Where the data gives no score, as when it is flat, the latest is the best guess.
        if improved := score < self.best or (math.isnan(score) and self.best == math.inf):
            self.best, self.best_clock = min(self.best, score), self.engine.clock
        self._save(trainer, as_best=improved)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        callbacks = callbacks_of(trainer)
        left = [c.time_remaining() for c in callbacks if isinstance(c, Timer)]
        if trainer.should_stop and not any(t is not None and t <= 0 for t in left):
            reasons = (getattr(c, "stopping_reason_message", None) for c in callbacks)
            reason = next(filter(None, reasons), "A callback asked for it.")
            self.stopped_early = reason.removesuffix(" Signaling Trainer to stop.")
            self._saved_clock = None
        self._save_if_new(trainer)

    def _save_if_new(self, trainer: Trainer) -> None:
        if self._saved_clock != self.engine.clock:
            self._save(trainer)

    def _save(self, trainer: Trainer, as_best: bool = False) -> None:
        # Without its timer, a resumed run gets all of max_time again.
        callbacks = [c for c in callbacks_of(trainer) if not isinstance(c, Timer)]
        states = {c.state_key: state for c in callbacks if (state := c.state_dict())}
        stored = Checkpoint.of(self.learner, self.stream, self.config, trainer.global_step, states)
        stored.extras = {"epoch": trainer.current_epoch, STOPPED_EARLY: self.stopped_early}
        hooks = [partial(c.on_save_checkpoint, trainer, self.learner) for c in callbacks]
        stored = (
            stored.amended([*hooks, self.learner.on_save_checkpoint]) if self.writes else stored
        )
        if self.folder and self.writes:
            content = stored.to_bytes()
            # The best goes first, so the last never records a best that was not written. But a
            # folder with only a best could not be resumed.
            both = [LAST, BEST] if self._awaits_first_save else [BEST, LAST]
            for name in both if as_best else [LAST]:
                write_bytes(self.folder / name, content)
        self._saved_clock, self._saved_time = self.engine.clock, time.monotonic()
