"""A rule's weights, state and replicas: all that a backend works on."""

import copy
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Protocol

import torch
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, nn

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from impression_native.noise import Noise
from lit_models.blueprint import Blueprint
from lit_models.compiler.runtime.wiring import Wiring
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.engine.closed_loop import ClosedLoop
from lit_models.engine.ensemble import Ensemble, value_for
from lit_models.engine.memory_limits import check_fits
from lit_models.engine.rule_code import python_values
from lit_models.engine.ties import STABLE
from lit_models.rule import Activity, Changes, Moment
from lit_models.shortcuts import is_taken
from lit_models.synapses.tensors import check_lies_on, per_synapse

_CARRIED = "carried."
"""What precedes a state's name in a checkpoint. The dot keeps it from being an attribute's name."""


class Rule(Protocol):
    """What the engine asks of a `Learner`, where each is explained."""

    uniform_noise: ClassVar[bool]
    step_ms: float
    _parameters: dict[str, Any]
    _buffers: dict[str, Any]

    @property
    def device(self) -> torch.device: ...
    def build(self, network: Blueprint, channels: int) -> None: ...
    def respond(self, now: Moment, before: Activity) -> Activity: ...
    def plasticity(self, now: Moment, activity: Activity) -> Changes: ...
    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]: ...
    def register_parameter(self, name: str, param: nn.Parameter | None) -> None: ...
    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool) -> None: ...


class Owner(Protocol):
    """What the engine asks of a learner's `Framework`, where each is explained."""

    blueprint: Blueprint
    channels: int
    rates: dict[str, float | Sequence[float]]

    def hook(self, name: str) -> Any: ...
    def overrides(self, name: str) -> bool: ...


class Network:
    def __init__(self, rule: Rule, framework: Owner, replicas: int) -> None:
        self.rule, self.framework = rule, framework
        self.ensemble = Ensemble(replicas, range(replicas))
        self.seed = 0
        self.clock = 0
        """The timesteps learned from so far."""
        self.loop: ClosedLoop | None = None
        """What joins it to its environment, if it was built for one."""
        self._unknown_populations: set[str] = set()
        self._starts: tuple[object, Activity] = None, {}

    def scan(self, options: Mapping[str, float | Sequence[float]]) -> None:
        """Have a replica for each value of those options that are lists."""
        self.ensemble = Ensemble.of(self.ensemble.total, self.ensemble.scanned | dict(options))

    def allocate(self) -> None:
        """Give the rule the tensors that its blueprint declares, so a checkpoint has them."""
        rule, replicas = self.rule, self.ensemble.local
        self.blueprint.add_pasts()
        if self.loop:
            self.loop.declare(self.blueprint)
        check_fits(self.blueprint, len(replicas))
        self.blueprint.connect()
        for name, weight in self.blueprint.starting_weights(self.seed, replicas):
            if is_taken(rule, name) or name in self.framework.rates:
                raise InputError(
                    f'{type(rule).__name__} has a weight "{name}", and something else by that '
                    "name.\nRename the weight."
                )
            rule.register_parameter(name, nn.Parameter(weight, requires_grad=False))
        for name, value in self.framework.rates.items():
            rates = torch.tensor([[value_for(k, value)] for k in replicas], dtype=torch.float32)
            rule.register_buffer(name, rates, persistent=False)
        for name, state in self.resting_state().items():
            rule._buffers[_CARRIED + name] = state

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Call the rule's `respond`, and let the world follow its action, if there is one."""
        if not (loop := self.loop):
            return self._respond(now, before)
        kept = loop.show(now, before) if now.world else {name: before[name] for name in loop.names}
        activity = self._respond(now, before, loop.names)
        activity["action"] = loop.action_in(now, activity)
        return activity | (loop.follow(now, kept, activity) if now.world else kept)

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        measures = self.rule.measure(now, activity)
        return measures | self.loop.measures(activity) if self.loop and now.world else measures

    def _respond(self, now: Moment, before: Activity, hidden: Sequence[str] = ()) -> Activity:
        """Put the histories in `now`, call the rule, and move the histories on by a timestep."""
        declared, given = self.blueprint, copy.copy(before)
        for name in hidden:
            del given[name]
        for name, group in declared.synaptic_state.items():
            given[name] = per_synapse(before[name], group)
        pasts = {name: given.pop(past) for name, past in declared.pasts.items()}
        now.before = copy.copy(given)
        now.histories = {
            name: torch.cat([before[name].unsqueeze(1), past], 1)
            for name, past in pasts.items()
            if name not in now.histories  # The compiler brings its own.
        } | dict(now.histories)
        activity = self.rule.respond(now, given)
        for name in declared.synaptic_state.keys() & activity.keys():
            check_lies_on(declared.synaptic_state[name], activity[name])
            activity[name] = per_synapse(activity[name], declared.synaptic_state[name])
        for name, past in declared.pasts.items():
            activity[past] = now.histories[name][:, :-1]
        return activity

    def check_population(self, name: str) -> None:
        """Warn, once, if the rule silences something that is not a population."""
        if name not in self.blueprint.populations and name not in self._unknown_populations:
            self._unknown_populations.add(name)
            rank_zero_only(print)(
                f'warning: now.silence names "{name}", which is not a population, so it silences '
                f"nothing. Choose from: {', '.join(self.blueprint.populations)}.",
                file=sys.stderr,
            )

    def keep_replicas(self, replicas: range) -> None:
        """Drop all the others, which other processes hold."""
        for tensor in *self.weights.values(), *self.state.values(), *self.rates.values():
            tensor.data = tensor.data[replicas.start : replicas.stop].clone()
        self.ensemble.local = replicas

    @cached_property
    def may_have_ties(self) -> bool:
        """Whether the rule mentions a function that sorts."""
        return not self.python_values().names.isdisjoint(STABLE)

    def python_values(self) -> PythonValues:
        """All the Python values that a timestep can read."""
        is_compiled = self.loop and not self.loop.is_hosted
        return python_values(
            self.rule, self.loop.environment if self.loop and is_compiled else None
        )

    @cached_property
    def wirings(self) -> dict[str, Wiring]:
        """The tables by which compiled code finds each group's synapses."""
        wirings = {}
        for name, group in self.blueprint.synapses.items():
            lag = group.indices(torch.device("cpu"))[2]
            wirings[name] = Wiring(
                group.post,
                group.pre,
                None if lag is None else lag.numpy(),
                (group.targets, group.sources),
                range(group.shortest_delay - 1, group.longest_delay),
            )
        return wirings

    @property
    def blueprint(self) -> Blueprint:
        return self.framework.blueprint

    @property
    def channels(self) -> int:
        return self.framework.channels

    @property
    def weights(self) -> dict[str, Tensor]:
        return self.rule._parameters

    @property
    def main_weights(self) -> dict[str, Tensor]:
        """The weights, without the auxiliary ones."""
        return {k: w for k, w in self.weights.items() if k not in self.blueprint.auxiliary}

    @property
    def rates(self) -> dict[str, Tensor]:
        """[replicas, 1] for each."""
        return {name: self.rule._buffers[name] for name in self.framework.rates}

    @property
    def state(self) -> Activity:
        """The activity that training has reached."""
        return {name: self.rule._buffers[_CARRIED + name] for name in self.blueprint.state}

    @property
    def finite_replicas(self) -> Tensor:
        """Which have not diverged. A sum is finite only if all its terms are."""
        sums = [weight.flatten(1).sum(1) for weight in self.weights.values()]
        return torch.stack(sums or [torch.zeros(len(self.ensemble.local))]).isfinite().all(0)

    def resting_state(self) -> Activity:
        """The state at the start, and after a reset."""
        local, declared = self.ensemble.local, self.blueprint
        if self._starts[0] != (self.seed, local):
            self._starts = (self.seed, local), declared.starting_state(self.seed, local)
        state = declared.resting_state(len(local), self.rule.device)
        for name, start in self._starts[1].items():
            state[name].copy_(start)
        return state

    def copy_state(self, source: Activity, target: Activity) -> None:
        """Copy the rule's state, and leave the world's as it is."""
        for name in source.keys() - (self.loop.names if self.loop else ()):
            target[name].copy_(source[name])

    def noise_for(self, chunk: Chunk) -> list[Noise]:
        return [Noise(self.seed, k, chunk.split + chunk.noise_label) for k in self.ensemble.local]
