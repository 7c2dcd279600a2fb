"""Replaying timesteps with the traffic between neurons held as it was.

Neurons may reach each other only through `drive` on a declared weight, and through a broadcast. A
replay returns what those gave the first time, so a disturbance that still spreads took another way.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from datamodules.chunk import Chunk
from lightning_app.studies.audit.subject import advance, copy_of, moments_of
from lit_models.learner import Learner
from lit_models.rule import Changes, Moment, drive
from lit_models.synapses.tensors import PerSynapse


class Source(NamedTuple):
    """Something that a change might depend on, with a value for each of some units."""

    kind: Literal["drive", "weight", "noise", "stimulus", "target", "gate", "broadcast"]
    name: str
    units: int


@dataclass(slots=True)
class _TappedMoment(Moment):
    tap: Any = None

    def broadcast(self, name: str, signal: Tensor) -> Tensor:
        held: Tensor = (
            self.tap(Source("broadcast", name, 1), signal) if signal.numel() == 1 else signal
        )
        return held


class Replay(TorchFunctionMode):
    """For one replica, whose weights stand still."""

    def __init__(self, learner: Learner, chunk: Chunk) -> None:
        self.learner, self.resets = learner, chunk.resets.tolist()
        self.moments = list(moments_of(learner, chunk))
        self.sources: dict[Source, None] = {}
        self._names = {w.data_ptr(): name for name, w in learner._framework.weights.items()}
        self._traffic: dict[tuple[Source, int], Tensor] = {}
        self.undisturbed = self.changes()

    def changes(self, source: Source | None = None, unit: int = 0) -> Changes:
        """Summed over the timesteps, while one unit of a source is disturbed."""
        self._disturbed, self._calls = (source, unit), dict.fromkeys(self.sources, 0)
        self._generator = torch.Generator().manual_seed(unit)
        weights, state = (
            self.learner._framework.weights,
            copy_of(self.learner._framework.engine.state),
        )
        kept: dict[str, Tensor] = {}
        sums: Changes = {}
        for name, weight in weights.items():
            if (own := Source("weight", name, weight.shape[1])) == source:
                kept[name] = weight.clone()
            weight.copy_(self._disturb(own, weight))
        try:
            for now, reset in zip(self.moments, self.resets, strict=True):
                tapped = self._tapped(now)
                with self:
                    activity = advance(self.learner, tapped, state, reset)
                    changes = self.learner.plasticity(tapped, activity)
                for name, change in changes.items():
                    sums[name] = change.double() + sums.get(name, 0)
        finally:
            for name, weight in kept.items():
                weights[name].copy_(weight)
        return sums

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if function is drive:
            weight = args[0] if args else kwargs["weight"]
            if isinstance(weight, PerSynapse):  # Each synapse may scale its own weight.
                return self._held(Source("drive", weight.group.name, weight.group.targets), result)
            name = self._names.get(weight.data_ptr())
            if name and self._is_forward(weight, declared := self.learner._framework.weights[name]):
                return self._held(Source("drive", name, declared.shape[1]), result)
        return result

    @staticmethod
    def _is_forward(weight: Tensor, declared: Tensor) -> bool:
        same_pre = weight.shape[-1] == declared.shape[-1] and weight.numel() == declared.numel()
        return same_pre and weight.is_contiguous()

    def _held(self, source: Source, values: Tensor) -> Tensor:
        call = self._calls[source] = self._calls.get(source, 0) + 1
        return self._disturb(
            source, self._traffic.setdefault((source, call), values.clone())
        ).clone()

    def _tapped(self, now: Moment) -> Moment:
        def seen(kind: Any, name: str, values: Tensor) -> Tensor:
            return self._disturb(Source(kind, name, values.shape[1]), values)

        tapped = _TappedMoment(*(getattr(now, field.name) for field in fields(Moment)))
        tapped.tap = self._held
        tapped.stimulus = seen("stimulus", "stimulus", now.stimulus)
        tapped.gate = seen("gate", "gate", now.gate)
        tapped.noise = {name: seen("noise", name, v) for name, v in now.noise.items()}
        tapped.targets = {name: seen("target", name, v) for name, v in now.targets.items()}
        return tapped

    def _disturb(self, source: Source, values: Tensor) -> Tensor:
        """By about their own size, so that even spikes and choices change."""
        self.sources[source] = None
        if source != self._disturbed[0]:
            return values
        values = values.clone(memory_format=torch.contiguous_format)
        part = values.view(source.units, -1)[self._disturbed[1]]
        size = 2 * float(values.abs().max()) or 1.0
        part += size * torch.randn(part.shape, generator=self._generator)
        return values
