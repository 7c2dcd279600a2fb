"""The vocabulary of a rule written in plain PyTorch. Every tensor starts with a replica axis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C import _disabled_torch_function_impl
from torch.overrides import wrap_torch_function

from datamodules.environment import WorldMoment
from datamodules.errors import InputError
from lit_models.synapses.tensors import (
    PerSynapse,
    at_sources,
    at_targets,
    group_of,
    per_synapse,
    summed_by_target,
)

Activity = dict[str, Tensor]
"""What the neurons and their compartments do in one timestep, by name."""
Changes = dict[str, Tensor]
"""What to add to each weight, by name."""
Traces = dict[Any, Tensor]
"""Activity or measures over time, [replicas, timesteps, ...], by their names or their probes."""


@dataclass(slots=True)
class Moment:
    """What reaches the network in one timestep."""

    stimulus: Tensor
    """[replicas, channels]."""
    gate: Tensor
    """[replicas, 1], or [replicas, all neurons] where they have gates of their own."""
    noise: dict[str, Tensor]
    """[replicas, neurons] standard normal draws for each noisy population."""
    learning: bool
    targets: dict[str, Tensor] = field(default_factory=dict)
    """[replicas, size] for each declared target."""
    alive: dict[str, Tensor] = field(default_factory=dict)
    """[replicas, neurons] of 0 and 1, for each population that has silenced neurons."""
    timestep: int = 0
    trial_step: int = 0
    trial_ends: bool = False
    check_population: Callable[[str], None] | None = None
    """Is given each name that `silence` gets, in order to warn of a misspelt one."""
    before: Mapping[str, Tensor] = field(default_factory=dict)
    """The last timestep's state."""
    histories: Mapping[str, Tensor] = field(default_factory=dict)
    """The pasts that are deeper than that."""
    reward: Tensor = field(default_factory=partial(torch.zeros, 1, 1))
    """[replicas, 1]: what followed the last timestep's action."""
    ended: Tensor = field(default_factory=partial(torch.zeros, 1, 1))
    """[replicas, 1]: 1 if that action ended the episode, so that nothing follows this stimulus."""
    world: tuple[WorldMoment, WorldMoment] | None = None
    """What reaches the world's `reset` and `step`, if the timestep has one."""

    def history(self, name: str | tuple[str, ...]) -> Tensor:
        """[replicas, lags, size]: the past of a population or a state, from `before[name]` back.

        It is as deep as the longest delay from that population, or as `history=` asks. Several
        lie end to end, as deep as all of them are.
        """
        if isinstance(name, tuple):
            parts = list(map(self.history, name))
            return torch.cat([x[:, : min(part.shape[1] for part in parts)] for x in parts], 2)
        if name in self.histories:
            return self.histories[name]
        if name not in self.before:
            raise InputError(
                f'now.history names "{name}", which is not declared.\n'
                "Call add_population or add_state for it in build."
            )
        return self.before[name].unsqueeze(1)

    def silence(self, population: str, activity: Tensor) -> Tensor:
        """Zero for silenced neurons. Apply it to activity that drives others in the same timestep.

        What `respond` returns under a population's name is silenced in any case.
        """
        if self.check_population:
            self.check_population(population)
        return activity * self.alive[population] if population in self.alive else activity

    def broadcast(self, name: str, signal: Tensor) -> Tensor:
        """Declare one number per replica, such as a reward, as a signal that every synapse gets."""
        return signal


class Rate(Tensor):
    """[replicas, 1] learning rates, which multiply any tensor along its replica axis."""

    __torch_function__ = _disabled_torch_function_impl  # type: ignore[assignment]

    def __mul__(self, other: Any) -> Tensor:
        if isinstance(other, Tensor):
            return self.view(-1, *[1] * (other.ndim - 1)).mul(other)
        return self.mul(other).as_subclass(Rate)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Tensor:
        return self * (1 / other)

    def __neg__(self) -> Tensor:
        return self * -1


@wrap_torch_function(lambda weight, pre: (pre,))  # So that an audit can see it.
def drive(weight: Tensor, pre: Tensor) -> Tensor:
    """[replicas, post, pre] weights times [replicas, pre] activity: how neurons reach others.

    On synapses it is each target's sum. Given a history, each synapse reads the lag of its delay.
    """
    if isinstance(weight, PerSynapse):
        return summed_by_target(weight.group, weight * at_sources(weight.group, pre))
    return (pre.unsqueeze(1) @ weight.mT).squeeze(1)


def outer(post: Tensor, pre: Tensor, on: Tensor | None = None) -> Tensor:
    """The product of the activities on the two sides of every synapse.

    With `on`, a weight from `add_synapses`, it has a value for each of those synapses. `pre` may
    then be a history.
    """
    if on is None:
        return post.unsqueeze(-1) * pre.unsqueeze(-2)
    group = group_of(on, "outer")
    return per_synapse(at_targets(group, post) * at_sources(group, pre), group)


def within(weight: Tensor, change: Tensor, low: float, high: float) -> Tensor:
    """As much of a change as keeps the weight between two bounds.

    A synapse from `add_synapses` that has no change stays as it is, even outside the bounds.
    """
    bounded = (weight + change).clamp(low, high) - weight
    if isinstance(weight, PerSynapse) and isinstance(change, Tensor):
        return bounded.where(change != 0, 0)  # So that only the synapses of a spike cost time.
    return bounded
