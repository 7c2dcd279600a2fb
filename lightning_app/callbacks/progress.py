"""One progress bar, in timesteps."""

import time
from datetime import timedelta
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from rich.progress import BarColumn, Progress, TextColumn

from lightning_app.callbacks.base import LearnerCallback
from lightning_app.callbacks.pacing import Pacing
from lightning_app.system.console import IN_NOTEBOOK, console

_SECONDS_BETWEEN_LOG_LINES, _SECONDS_IN_A_NOTEBOOK = 10, 0.25


class ProgressBar(LearnerCallback):
    """A bar in a terminal, one changing line in a notebook, and a line now and then in a log."""

    def __init__(self, pacing: Pacing, label: str = "") -> None:
        self.pacing = pacing
        self.label = label
        self.bar = Progress(
            BarColumn(bar_width=None),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            expand=True,
            refresh_per_second=4,
            disable=IN_NOTEBOOK or not console.is_terminal,
        )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_clock = self.engine.clock
        self._began = self._printed = time.monotonic()
        total = None if self.pacing.endless else self.pacing.end
        self._task = self.bar.add_task("", total=total, completed=self.engine.clock)
        self._ending = "" if IN_NOTEBOOK else "\n"
        self._speaks = trainer.is_global_zero
        self.bar.disable |= not self._speaks
        self.bar.start()

    def on_train_batch_end(self, *_: Any) -> None:
        clock, now = self.engine.clock, time.monotonic()
        speed = (clock - self._first_clock) / max(now - self._began, 1e-9)
        status = f"{clock:,} timesteps  {speed:,.0f}/s"
        if not self.pacing.endless:
            left = timedelta(seconds=round((self.pacing.end - clock) / speed))
            status = f"{clock:,}/{self.pacing.end:,} timesteps  {speed:,.0f}/s  {left} left"
        status = f"  {self.label}: {status}" if self.label else status
        self.bar.update(self._task, completed=clock, description=status)
        wait = _SECONDS_IN_A_NOTEBOOK if IN_NOTEBOOK else _SECONDS_BETWEEN_LOG_LINES
        if self._speaks and self.bar.disable and (now - self._printed >= wait):
            print(f"\r{status:<72}" if IN_NOTEBOOK else status, end=self._ending, flush=True)
            self._printed = now

    def on_train_end(self, *_: Any) -> None:
        if not self.bar.disable:
            self.bar.stop()
        elif IN_NOTEBOOK:
            print(f"\r{'':<72}\r", end="", flush=True)

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
