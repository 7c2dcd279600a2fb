"""What is measured, drawn and written of a network. A family's subclass stands beside its rule."""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lit_models.curve import Curve
from lit_models.engine.runner import Engine
from lit_models.rule import Traces
from lit_models.tally import Tally

Pictures = dict[str, np.ndarray | Curve]


class Observer:
    picture_steps: ClassVar[int] = 300
    """How much of the validation split `pictures` gets."""
    noisy_outputs = False
    """Whether `predict` keeps the noise, because it is part of the behaviour."""
    outputs_need_targets: ClassVar[bool] = True
    """Whether the rule's targets can change its outputs while it is not learning."""
    generates: ClassVar[str | None] = None
    """The activity that is a sample of the stimulus while the gate is closed, if there is one."""
    headline: ClassVar[str] = "r2"
    """The metric by which the summary judges a run against PCA, if it has that metric."""
    gives_counts = False
    """Whether its samples are counts in the data's units, and its reconstructions their rates."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.noisy_outputs |= engine.rule.uniform_noise  # With no draws, every spike would come.
        self.outputs = {name: name for name in engine.blueprint.populations}
        """What `predict` writes: the activity or measure under each key."""
        if engine.loop:
            self.noisy_outputs, self.outputs["action"] = True, "action"
        self.remarks: dict[str, str] = {}
        """What the summary says beside a metric."""
        self.metrics: dict[str, Tensor] = {}
        """The last evaluation's results, such as `val/loss`, by replica."""
        self.held_out_curves: dict[str, Curve] = {}
        self.logs = True
        """Whether the learner hands the metrics to the loggers, or a callback does."""

    # What a family may change.

    def check(self, chunk: Chunk) -> None:
        """Refuse a stream on which the metrics mean nothing."""

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        """Sums over a chunk's timesteps."""
        return {name: trace.cpu().sum(1, dtype=torch.float64) for name, trace in measures.items()}

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        """The metrics, from the means of what `tally` summed."""
        return self.engine.loop.metrics(means) if self.engine.loop else means

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        """Curves with a line for each replica, from the same means on held-out data."""
        return {}

    def pictures(self, chunk: Chunk) -> Pictures:
        """Matrices and curves of the first replica."""
        return {}

    def tabulate(self, chunk: Chunk, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The rows that `predict` writes, from one replica's `outputs`. By default, timesteps."""
        names = self.engine.blueprint.targets
        return {name: chunk.targets[name].squeeze(1).numpy() for name in names} | traces

    def decode(self, latents: Tensor, replica: int) -> Tensor:
        """The stimulus that [timesteps, neurons] latents stand for."""
        raise InputError(
            f"{type(self.engine.rule).__name__} cannot turn latents back into data.\n"
            "Use impression learning for that."
        )

    def training_tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        """Each replica's sums come from the chunk that it saw."""
        if not chunk.own:
            return self.tally(chunk, measures)
        sums: dict[str, Tensor] = {}
        for row, own in enumerate(chunk.own):
            for name, values in self.tally(replace(own, gate=chunk.gate), measures).items():
                sums.setdefault(name, torch.zeros_like(values))[row] = values[row]
        return sums

    # Evaluation, which is from rest and without plasticity.

    def evaluate(self, chunks: Iterable[Chunk]) -> dict[str, Tensor]:
        return self.summarise(self.held_out_means(chunks))

    def held_out_means(self, chunks: Iterable[Chunk]) -> dict[str, Tensor]:
        self.begin()
        for chunk in chunks:
            self.add(chunk)
        return self._tally.means()

    @torch.inference_mode(False)  # Its tensors could not take part in a trace.
    def begin(self) -> None:
        self._state, self._tally = self.engine.resting_state(), Tally()

    @torch.inference_mode(False)
    def add(self, chunk: Chunk) -> None:
        self._tally.add(chunk.steps, self.tally(chunk, self.engine.run(chunk, self._state)))

    def finish(self, split: str) -> None:
        """Set `metrics` and `held_out_curves`. Every process must call this together."""
        means, gather = self._tally.means(), self.engine.ensemble.gather
        metrics, curves = gather(self.summarise(means)), self.curves(means)
        lines = gather({name: torch.as_tensor(curve.y) for name, curve in curves.items()})
        self.held_out_curves = {k: replace(c, y=lines[k].numpy()) for k, c in curves.items()}
        self.metrics = {f"{split}/{name}": values for name, values in metrics.items()}
