"""The parts of Lightning that are no stable interface, and its effects on the whole process."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.trainer.connectors.checkpoint_connector import _CheckpointConnector
from pytorch_lightning.utilities.seed import isolate_rng

_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "lightning_fabric": logging.WARNING,
    # These speak only when a user has asked for them.
    "pytorch_lightning.profilers": logging.INFO,
    "pytorch_lightning.callbacks": logging.INFO,
}
_SEED_VARIABLES = "PL_GLOBAL_SEED", "PL_SEED_WORKERS"
_NEEDLESS_WARNINGS = (
    ".*recommended to use .*sync_dist",  # The metrics are gathered already.
    r"(?s).*Changing class_path|.*only one JsonargparseDeprecationWarning",  # We keep them.
    ".*available but not used",
    ".*`srun` command is available",
    ".*configure_optimizers` returned `None`",
    r".*isinstance\(treespec, LeafSpec\)",  # Lightning's own use of PyTorch.
)


@contextmanager
def contained() -> Iterator[None]:
    """Lightning is quiet within, and seeds, threads, loggers and warnings are restored after."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LEVELS)}
    variables, threads = {k: os.environ.get(k) for k in _SEED_VARIABLES}, torch.get_num_threads()
    try:
        with warnings.catch_warnings(), isolate_rng(include_cuda=torch.cuda.is_initialized()):
            for logger in levels:
                logger.setLevel(_LEVELS[logger.name])
            for pattern in _NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", pattern)
            yield
    finally:
        torch.set_num_threads(threads)
        for logger, level in levels.items():
            logger.setLevel(level)
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def callbacks_of(trainer: Trainer) -> list[Callback]:
    callbacks: list[Callback] = vars(trainer)["callbacks"]
    return callbacks


def stream_of(trainer: Trainer) -> Any:
    return vars(trainer).get("datamodule")


def set_progress(trainer: Trainer, passes: int, global_step: int) -> None:
    """Make the loop go on from here."""
    epochs: Any = trainer.fit_loop.epoch_progress.current
    epochs.completed = epochs.processed = passes
    steps = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    steps.total.completed = global_step


def ignore_hpc_checkpoints(trainer: Trainer) -> None:
    """Under SLURM, Lightning would load any `hpc_ckpt_*.ckpt` in its folder over our weights."""
    trainer._checkpoint_connector = _NoHpcCheckpoints(trainer)


class _NoHpcCheckpoints(_CheckpointConnector):
    @property
    def _hpc_resume_path(self) -> None:
        return None


def log_against(trainer: Trainer, step: Callable[[], int]) -> Callable[[], None]:
    """Whoever logs, and however, gets this step. Returns the way to undo that."""

    def forced(log: Callable[..., None]) -> Callable[..., None]:
        return lambda metrics, *_, **__: log(metrics, step=step())

    def undo() -> None:
        for logger in trainer.loggers:
            vars(logger).pop("log_metrics", None)

    for logger in trainer.loggers:
        vars(logger)["log_metrics"] = forced(logger.log_metrics)
    return undo
