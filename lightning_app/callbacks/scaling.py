"""Spreads a run over several processes."""

from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import distributed

from datamodules.errors import InputError, check_range
from datamodules.stream import Share
from lightning_app.callbacks.base import LearnerCallback
from lightning_app.system.slurm import cores_per_task
from lit_models.engine.ensemble import usable_cores
from lit_models.learner import Learner


class Scaling(LearnerCallback):
    """What several devices do. On one device it does nothing.

    Args:
        mode: `shard` divides the replicas among the devices, with the same results as on one.
            `average` gives each device a copy of the network and its own parts of the stream.
        every: With `average`, the timesteps that each copy learns from between averages.
        scale_rates: With `average`, multiply the learning rates by the number of devices, since
            averaging divides each update by it.
    """

    def __init__(
        self,
        mode: Literal["shard", "average"] = "shard",
        every: int = 5_000,
        scale_rates: bool = True,
    ) -> None:
        check_range("scaling.every", every, least=1, most=100_000)
        self.mode = mode
        self.every = every
        self.scale_rates = scale_rates

    def check(self, learner: Learner, processes: int) -> None:
        if self.mode == "shard" and (total := learner._framework.engine.ensemble.total) < processes:
            raise InputError(
                f"{total} replica(s) cannot be shared among {processes} devices.\n"
                "Raise --model.replicas, or pass --scaling.mode average to share one network."
            )

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        rank, processes, ensemble = (
            trainer.global_rank,
            trainer.world_size,
            self.engine.ensemble,
        )
        if processes == 1:
            return
        share = cores_per_task() or usable_cores() // trainer.num_devices
        ensemble.threads = max(1, min(share, usable_cores()))
        if self.mode == "shard":
            first, last = (ensemble.total * r // processes for r in (rank, rank + 1))
            self.engine.keep_replicas(range(first, last))
            return
        self.stream._framework.cursor.share = Share(rank, processes, self.every)
        for name in self.learner._framework.rates if self.scale_rates else ():
            self.learner.get_buffer(name).mul_(processes)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.mode == "average" and trainer.world_size > 1:
            weights = list(self.engine.weights.values())
            mean = torch.cat([weight.flatten() for weight in weights])
            distributed.all_reduce(mean)
            mean /= trainer.world_size
            for weight, part in zip(weights, mean.split([w.numel() for w in weights]), strict=True):
                weight.copy_(part.view_as(weight))
