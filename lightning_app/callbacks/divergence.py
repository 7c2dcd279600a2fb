"""Notices weights or losses that are no longer finite, before they are saved."""

from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lightning_app.callbacks.base import LearnerCallback
from lightning_app.system.console import console
from lightning_app.system.processes import highest

_NEVER = -1


class DivergedError(InputError):
    pass


class Divergence(LearnerCallback):
    """Stops the run. In a scan, the replica becomes NaN and the others go on while any is left."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self.spares_others = False
        """Whether the others go on even if the replicas differ only in their seeds."""
        self.timesteps: dict[int, int] = {}
        """When each lost replica diverged."""

    def state_dict(self) -> dict[str, Any]:
        return {"timesteps": dict(self.timesteps)} if self.timesteps else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.timesteps = dict(state_dict["timesteps"])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        local = self.engine.ensemble.local
        sums = [trace.flatten(1).sum(1) for trace in outputs["measures"].values()]
        finite = torch.stack([self.engine.finite_replicas, *(s.isfinite() for s in sums)]).all(0)
        when = torch.full((len(local),), _NEVER)
        for row, healthy in enumerate(finite.tolist()):
            if not healthy and local[row] not in self.timesteps:
                when[row] = batch.start + _first_bad_step(outputs["measures"], row, batch.steps)
        if highest(trainer, int(when.max())) != _NEVER:
            when = self.engine.ensemble.gather({"when": when})["when"]
            if len(local) == len(when):  # Copies of one model may each have seen it.
                when = torch.tensor([highest(trainer, step) for step in when.tolist()])
            self._lose(trainer, {k: step for k, step in enumerate(when.tolist()) if step != _NEVER})

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        objective = self.observer.metrics.get(f"val/{self.learner.objective}", torch.zeros(0))
        bad = set((~objective.isfinite()).nonzero().flatten().tolist()) - self.timesteps.keys()
        if bad:
            self._lose(trainer, dict.fromkeys(sorted(bad), self.engine.clock))

    def _lose(self, trainer: Trainer, lost: dict[int, int]) -> None:
        ensemble = self.engine.ensemble
        self.timesteps |= lost
        if not (ensemble.scanned or self.spares_others) or len(self.timesteps) == ensemble.total:
            first = min(lost, key=lambda replica: lost[replica])
            rates = " or ".join(f"--model.{name}" for name in self.learner._framework.rates)
            remedy = f"Lower {rates or 'the learning rate'}"
            if lost[first] == 0:
                remedy = "Nothing was learned yet, so check the starting weights and the noise"
            raise DivergedError(f"{self._report(first)}\n{remedy}, or scale the data down.")
        for replica in lost:
            for values in self.observer.metrics.values():
                values[replica] = torch.nan
            if replica in ensemble.local:
                for weight in self.engine.weights.values():
                    weight[ensemble.local.index(replica)] = torch.nan
            if trainer.is_global_zero and not self.quiet:
                console.print(f"warning: {self._report(replica)} The others go on.")

    def _report(self, replica: int) -> str:
        labels = list(self.engine.ensemble.groups())
        label = f" ({labels[replica % len(labels)]})" if labels else ""
        return (
            f"replica {replica}{label} diverged at timestep {self.timesteps[replica]:,}: "
            "its weights or its loss are no longer finite."
        )


def _first_bad_step(measures: dict[str, Tensor], row: int, steps: int) -> int:
    """Where a measure first overflows, or else the end of the chunk."""
    bad = [(~trace[row].isfinite()).nonzero() for trace in measures.values()]
    return min((int(places[0, 0]) for places in bad if len(places)), default=steps)
