"""A Trainer that can run local rules, from the user's --trainer options."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.strategies import DDPStrategy

from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS, Stream
from lightning_app.callbacks.curve_fitting import CurveFitting
from lightning_app.system.lightning import ignore_hpc_checkpoints
from lightning_app.system.processes import LocalLearning
from lightning_app.training.assembly import Parts
from lightning_app.training.launchers import Launcher, check_nodes_can_meet, with_environment


def build_trainer(
    parts: Parts,
    after: Sequence[Callback] = (),
    one_device: bool = False,
    launcher: Launcher | None = None,
) -> Trainer:
    """The user's callbacks run after those that mark a chunk, and before `after`."""
    options, stream = dict(parts.trainer_options), parts.stream
    before = parts.gate, parts.inactivation, CurveFitting()
    if parts.engine.is_compiled and options["accelerator"] == "cpu":
        torch.set_num_threads(1)  # PyTorch's idle threads would spin on the replicas' cores.
    if one_device:
        options |= {"devices": 1, "num_nodes": 1, "strategy": "auto"}
    if launcher:
        options |= launcher.trainer_options(options, parts.description.settings)
    if options["max_epochs"] is None:
        options["max_epochs"] = -1 if options["max_steps"] >= 0 or options["max_time"] else 1
    _check(options, stream)
    theirs = _callbacks(options)
    if any(isinstance(callback, Checkpoint) for callback in theirs):
        raise InputError(
            "--trainer.callbacks has one of Lightning's checkpoints, which could not be resumed.\n"
            "Leave it out, and use the --checkpoint options."
        )
    options |= {
        "callbacks": [*before, *theirs, *after],
        "enable_progress_bar": has_progress_bar(options)
        and options["enable_progress_bar"] is not False,
        "enable_autolog_hparams": False,  # Monitoring gives loggers the whole config.
        "enable_checkpointing": False,
        "inference_mode": False,
        "plugins": with_environment(options["plugins"], launcher),
        # Pacing schedules validation. These also make EarlyStopping look at each one.
        "val_check_interval": sys.maxsize,
        "check_val_every_n_epoch": None,
    }
    trainer = _trainer(options)
    if launcher:
        launcher.check(trainer)
    check_nodes_can_meet(trainer)
    if isinstance(given := trainer.strategy, DDPStrategy):
        trainer = _trainer(options | {"strategy": LocalLearning.in_place_of(given)})
    if trainer.world_size > 1 and not isinstance(trainer.strategy, LocalLearning):
        raise InputError("--trainer.strategy cannot run local rules.\nLeave it out, or give ddp.")
    ignore_hpc_checkpoints(trainer)
    return trainer


def _trainer(options: dict[str, Any]) -> Trainer:
    try:
        with warnings.catch_warnings():
            # Lightning says so on any machine that has SLURM, though a run needs no srun.
            warnings.filterwarnings("ignore", "The `srun` command is available")
            return Trainer(**options)
    except Exception as error:  # Lightning refuses options with several kinds of exception.
        raise InputError(f"the --trainer options cannot be used.\n{error}") from None


def has_progress_bar(options: dict[str, Any]) -> bool:
    """Whether the user has asked for one of Lightning's, in place of ours."""
    return any(isinstance(callback, ProgressBar) for callback in _callbacks(options))


def _callbacks(options: dict[str, Any]) -> list[Callback]:
    given = options["callbacks"] or []
    return list(given) if isinstance(given, Sequence) else [given]


def _check(options: dict[str, Any], stream: Stream) -> None:
    if str(options["precision"]) not in ("None", "32", "32-true"):
        raise InputError("--trainer.precision is set.\nLeave it out: learners work in float32.")
    if not isinstance(options["val_check_interval"], int | float | None):
        raise InputError(
            "--trainer.val_check_interval is a time, which would not be the same on resuming.\n"
            "Give a share of a pass or a number of chunks, or use --checkpoint.every_seconds."
        )
    for name in "val_check_interval", "check_val_every_n_epoch":
        if options[name] is not None:
            check_range(f"trainer.{name}", options[name], above=0)
    most_passes = MOST_TIMESTEPS // stream._framework.pass_steps
    check_range("trainer.max_epochs", options["max_epochs"], least=-1, most=most_passes)
    for name, value in options.items():
        if name.startswith("limit_") and isinstance(value, float) and value not in (0, 1):
            raise InputError(
                f"--trainer.{name} is a fraction, and a stream is not counted in batches.\n"
                "Give a number of chunks, or shorten the pass with --data.timesteps."
            )
