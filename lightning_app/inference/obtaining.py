"""The two ways to come by a model from Python: training one, or opening a checkpoint."""

import inspect
import os
import signal
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from datamodules.readers.memory import InMemory
from datamodules.recording import Recording
from datamodules.stream import Stream
from datamodules.textbook import Textbook
from lightning_app.config.classes import class_of
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.history import History
from lightning_app.system.console import console, print_rows
from lightning_app.system.lightning import contained
from lightning_app.system.signals import Stopped, restoring_handlers
from lightning_app.training.assembly import Parts, describe
from lightning_app.training.fitting import Fitting
from lightning_app.training.scores import score_rows
from lit_models.engine.memory_limits import within_memory


def opened(path: Path, settings: Settings) -> Model:
    return Model.restored(settings, Checkpoint.read(path), path.parent)


def with_data(settings: Settings, data: str | PathLike | InMemory) -> Settings:
    """A stream that takes no such data gives way to a `Recording`."""
    named = settings.given("data") or settings.given("data.class_path")
    stream: Any = class_of(named) or Stream
    if not (stream.takes_arrays is True if isinstance(data, InMemory) else _takes_a_path(stream)):
        configs = {
            k: {s: v for s, v in c.items() if s != "data"} for k, c in settings.configs.items()
        }
        recording: dict[str, Any] = {"data": Recording}
        if issubclass(stream, Textbook) and (step_ms := settings.given("data.step_ms")):
            # Its rule works in physical units, and with traces that outlast a piece.
            physical = {"data.step_ms": step_ms, "data.scaling": "none", "data.piece_steps": None}
            recording |= physical | {k: v for k, v in settings.overrides.items() if k in physical}
        settings = replace(settings, configs=configs).overridden(recording)
    if isinstance(data, InMemory):
        return replace(settings.overridden({"data.path": None}), recording=data)
    return settings.overridden({"data.path": os.fspath(data)})


def with_stand_in(settings: Settings) -> Settings:
    """A config's `best_by` names a metric of its own learner, which another rule need not have."""
    theirs = class_of(settings.overrides.get("model"))
    ours = class_of(Settings(settings.configs).given("model.class_path"))
    if not (theirs and ours) or issubclass(theirs, ours):
        return settings
    neutral = {"checkpoint.best_by": None, "checkpoint.best_is": "lowest"}
    return replace(settings, overrides=neutral | settings.overrides)


def untrained(settings: Settings) -> Model:
    with contained():
        return _model(Parts(describe(settings)).prepare(), History())


def trained(settings: Settings, label: str = "") -> Model:
    """It writes only into a `run_dir`. With a `label` it is part of a larger job, which talks."""
    with contained(), within_memory(), restoring_handlers(), ExitStack() as stack:
        run = Fitting(with_stand_in(settings), label)
        parts = run.parts
        if run.trainer.world_size > 1:
            raise InputError(
                "several devices need processes of their own.\nUse the command `impression fit`."
            )
        folder = settings.run_dir and stack.enter_context(run.claim())
        if run.was_finished and run.checkpoint and run.resumed_from:
            return Model(
                parts, run.checkpoint, History.of(run.checkpoint, run.resumed_from.parent), folder
            )
        talks = not label and parts.trainer_options["enable_progress_bar"] is not False
        for line in parts.stream._framework.describe() + parts.notes if talks else ():
            console.print(line)
        try:
            run.train(folder)
        except (KeyboardInterrupt, SystemExit) as stop:
            if label or not is_interrupt(stop):
                raise
            console.print(f"Stopped at timestep {parts.engine.clock:,}.")
        parts.learner.cpu().trainer = None
        if talks and parts.checkpointing.stopped_early:
            console.print(f"Stopped early. {parts.checkpointing.stopped_early}")
        if talks:
            print_rows(score_rows(parts.learner, parts.stream))
        return _model(parts, run.monitoring.history, run.trainer.global_step, folder)


def _takes_a_path(stream: type[Stream]) -> bool:
    constructors = (vars(cls).get("__init__") for cls in stream.__mro__)
    named = any("path" in inspect.signature(made).parameters for made in constructors if made)
    return named or stream.takes_arrays is True


def _model(
    parts: Parts, history: History, global_step: int = 0, folder: Path | None = None
) -> Model:
    checkpoint = Checkpoint.of(parts.learner, parts.stream, parts.saved_config(), global_step, {})
    return Model(parts, checkpoint, history, folder)


def is_interrupt(stop: BaseException) -> bool:
    """Lightning answers a KeyboardInterrupt by exiting."""
    by_signal = isinstance(stop, Stopped) and stop.code == 128 + signal.SIGINT
    return by_signal or KeyboardInterrupt in (type(stop), type(stop.__context__))
