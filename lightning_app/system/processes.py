"""Several processes on Lightning's DDP launcher, without its gradient machinery."""

import os
import threading
import time

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

_LAUNCHER = "IMPRESSION_LAUNCHER_PID"


class LocalLearning(DDPStrategy):
    """Keeps the launcher and the collectives, and leaves each process's weights its own."""

    @classmethod
    def in_place_of(cls, given: DDPStrategy) -> "LocalLearning":
        """With its backend and timeout. Its other options are about gradients or the launcher."""
        return cls(process_group_backend=given.process_group_backend, timeout=given._timeout)

    def configure_ddp(self) -> None:
        """There are no gradients to reduce, so the module is not wrapped."""

    def setup_environment(self) -> None:
        # Lightning ends the job when a child dies. Children must notice the reverse themselves, or
        # one that has not connected yet waits for half an hour.
        if self.local_rank > 0 and _LAUNCHER in os.environ:
            threading.Thread(target=_follow_launcher, daemon=True).start()
        super().setup_environment()

    def setup_distributed(self) -> None:
        # Gloo reports each connection on standard output, past Python.
        output, null = os.dup(1), os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, 1)
        try:
            super().setup_distributed()
        finally:
            os.dup2(output, 1)
            os.close(output)
            os.close(null)

    def _configure_launcher(self) -> None:
        if self.cluster_environment and not self.cluster_environment.creates_processes_externally:
            os.environ[_LAUNCHER] = str(os.getpid())
        super()._configure_launcher()


def _follow_launcher() -> None:
    while os.getppid() == int(os.environ[_LAUNCHER]):
        time.sleep(0.5)
    os._exit(1)


def highest(trainer: Trainer, value: int) -> int:
    """The largest of the processes' values, so that all take the same decision."""
    if trainer.world_size == 1:
        return value
    shared = torch.tensor(value, device=trainer.strategy.root_device)
    distributed.all_reduce(shared, distributed.ReduceOp.MAX)
    return int(shared)


def lost_a_process(error: Exception) -> bool:
    return isinstance(error, distributed.DistError) or "gloo" in str(error).lower()
