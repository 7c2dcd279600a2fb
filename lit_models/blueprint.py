"""What a learner declares about its network, before any memory is spent on it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.environment import Action
from datamodules.errors import InputError
from impression_native.noise import Noise
from lit_models.synapses.group import LONGEST_DELAY, Delay, Synapses

Start = float | np.ndarray | Callable[[Noise], np.ndarray]
"""A starting value, or a function that draws one replica's from that replica's noise."""
Side = str | tuple[str, ...]
"""A population, or several that lie end to end along one axis of a weight."""


def uniform(bound: float, shape: tuple[int, int]) -> Callable[[Noise], np.ndarray]:
    """A start within ±bound."""
    return partial(_uniform, bound, shape)


def _uniform(bound: float, shape: tuple[int, int], noise: Noise) -> np.ndarray:
    return bound * (2 * noise.uniform(0, *shape) - 1)


def _normal(sd: float, shape: tuple[int, ...], noise: Noise) -> np.ndarray:
    return sd * noise.normal(0, math.prod(shape[:-1]), shape[-1]).reshape(shape)


def _size(name: str, size: object) -> int:
    if not isinstance(size, Integral) or int(size) < 0:
        raise InputError(
            f'build gives "{name}" the size {size!r}.\nGive a whole number, such as 3.'
        )
    return int(size)


def _shape(name: str, shape: object) -> tuple[int, ...]:
    return tuple(_size(name, n) for n in (shape if isinstance(shape, tuple | list) else [shape]))


@dataclass
class Blueprint:
    weights: dict[str, tuple[tuple[int, ...], Start]] = field(default_factory=dict)
    state: dict[str, tuple[int, ...]] = field(default_factory=dict)
    populations: dict[str, int] = field(default_factory=dict)
    noisy: dict[str, int] = field(default_factory=dict)
    sides: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    auxiliary: set[str] = field(default_factory=set)
    targets: dict[str, int] = field(default_factory=dict)
    residues: dict[str, str] = field(default_factory=dict)
    """For each compensated weight, the weight that holds what rounding has lost."""
    state_starts: dict[str, Start] = field(default_factory=dict)
    """For the state that does not start at zero."""
    synapses: dict[str, Synapses] = field(default_factory=dict)
    """By the name of their weight."""
    synaptic_state: dict[str, Synapses] = field(default_factory=dict)
    """The synapses that a state lies on."""
    depths: dict[str, int] = field(default_factory=dict)
    """How many timesteps of a state `Moment.history` has, where it is kept."""
    pasts: dict[str, str] = field(default_factory=dict)
    """For each of those, the state that holds the timesteps before the last."""
    wiring_seed: int = 0
    """From which the synapses are drawn."""
    action: Action | None = None
    """What the environment takes, if there is one: its `choices`, or its `low` and `high`."""
    coarsest_step_ms: float | None = None

    def add_weight(
        self,
        name: str,
        shape: int | tuple[int, ...],
        start: Start = 0.0,
        *,
        sd: float = 0.0,
        post: Side = (),
        pre: Side = (),
        compensated: bool = False,
        auxiliary: bool = False,
    ) -> None:
        """Something that learns. With `sd`, it starts normally distributed around zero.

        `post` and `pre` name the neurons along its first and last axis. The weights of a silenced
        neuron stand still. A `compensated` weight keeps what float32 would round off its changes.
        An `auxiliary` one, such as a running mean, only serves the learning of others: a new run
        restarts it, and `export` leaves it out.
        """
        shape = _shape(name, shape)
        for owner in [owner for owner, residue in self.residues.items() if residue == name]:
            self._add_residue(owner)  # The name is the rule's, so the residue gets another.
            self.auxiliary.remove(name)
        self.weights[name] = shape, partial(_normal, sd, shape) if sd else start
        self.sides[name] = [(side,) if isinstance(side, str) else side for side in (post, pre)]
        if auxiliary:
            self.auxiliary.add(name)
        if compensated and name not in self.residues:
            self._add_residue(name)

    def _add_residue(self, owner: str) -> None:
        name, (post, pre) = f"{owner}_residue", self.sides[owner]
        while name in self.weights:
            name += "_"
        self.add_weight(name, self.weights[owner][0], post=post, pre=pre, auxiliary=True)
        self.residues[owner] = name

    def add_synapses(
        self,
        name: str,
        *,
        pre: Side,
        post: Side,
        chance: float | None = None,
        inputs: int | None = None,
        pairs: Any = None,
        start: Start = 0.0,
        delay: Delay = 1,
        self_connections: bool = True,
    ) -> Synapses:
        """A sparse weight, [replicas, synapses]. All replicas have the same connections.

        Args:
            pre: The population of the sources, or several that lie end to end.
            post: The same for the targets.
            chance: Connect each pair of neurons with this probability.
            inputs: Or give each target this many different sources.
            pairs: Or list the synapses, as `(post_indices, pre_indices)`.
            start: A number, an array, or a function of `Noise`.
            delay: In timesteps, from 1: a number, an array, or a range `(shortest, longest)` to
                draw from. It applies where `drive` or `outer` gets a history.
            self_connections: Whether a neuron may connect to itself.
        """
        group = self.synapses[name] = Synapses(
            name,
            self.wiring_seed,
            self._sizes(name, pre),
            self._sizes(name, post),
            chance=chance,
            inputs=inputs,
            pairs=pairs,
            delay=delay,
            self_connections=self_connections,
        )
        self.add_weight(name, group.expected_count, start)
        for population in group.pre_populations:
            self.depths[population] = max(group.longest_delay, self.depths.get(population, 1))
        return group

    def _sizes(self, name: str, side: Side) -> dict[str, int]:
        names = list(side) if isinstance(side, tuple | list) else [side]
        if not names or len({*names}) < len(names) or not self.populations.keys() >= {*names}:
            raise InputError(
                f'add_synapses connects "{name}" to {side!r}.\nName populations that have been '
                f"added, each once: {', '.join(self.populations) or 'there are none yet'}."
            )
        return {population: self.populations[population] for population in names}

    def add_state(
        self,
        name: str,
        shape: int | tuple[int, ...] | None = None,
        start: Start = 0.0,
        *,
        on: str | None = None,
        history: int = 1,
    ) -> None:
        """Activity that the next timestep needs.

        Args:
            shape: Without the replicas.
            start: Its value at the start and after a reset: a number, an array, or a function of
                `Noise`. Its history starts as if it had always had that value.
            on: In place of a shape, the synapses that each have a value of it.
            history: How many of its past timesteps `Moment.history` gives.
        """
        if (shape is None) == (on is None) or (on is not None and on not in self.synapses):
            raise InputError(
                f'add_state gives "{name}" no single size.\nGive it a shape, or with `on` the name '
                "of synapses that have been added."
            )
        if on is not None:
            self.synaptic_state[name] = self.synapses[on]
        self.state[name] = _shape(name, self.synapses[on].expected_count if on else shape)
        if callable(start) or np.any(np.asarray(start)):
            self.state_starts[name] = start
        if history != 1:
            is_vector = len(self.state[name]) == 1 and on is None
            if not (is_vector and isinstance(history, Integral) and 1 < history <= LONGEST_DELAY):
                raise InputError(
                    f'"{name}" cannot have a history of {history!r}.\nGive a whole number from '
                    f"1 to {LONGEST_DELAY:,}, for a population or a state with one axis."
                )
            self.depths[name] = int(history)

    def add_population(
        self, name: str, size: int, *, noisy: bool = False, start: Start = 0.0, history: int = 1
    ) -> None:
        """Neurons, whose activity is state. Noisy ones get a draw each in `Moment.noise`."""
        self.add_state(name, (size,), start, history=history)
        self.populations[name] = size
        if noisy:
            self.add_noise(name, size)

    def add_noise(self, name: str, size: int) -> None:
        """Standard normal draws in `Moment.noise`."""
        self.noisy[name] = _size(name, size)

    def add_target(self, name: str, size: int = 1) -> None:
        """Something that the stream must give in every timestep, in `Moment.targets`."""
        self.targets[name] = _size(name, size)

    def allow_step_ms(self, coarsest: float) -> None:
        """Declare the longest timestep at which the rule is sound. A longer one gets a warning."""
        self.coarsest_step_ms = coarsest

    # What the framework calls after `build`.

    def add_pasts(self) -> None:
        """Declare the state that histories need, under names that the rule has left free."""
        for name, depth in self.depths.items():
            if depth > 1:
                past = f"{name}.past"
                while past in self.state:
                    past += "_"
                self.state[past], self.pasts[name] = (depth - 1, *self.state[name]), past

    def connect(self) -> None:
        """Draw the synapses. Until then, what lies on them has only its expected size."""
        for name, group in self.synapses.items():
            self.weights[name] = (len(group),), self.weights[name][1]
        for name, group in self.synaptic_state.items():
            self.state[name] = (len(group),)

    def starting_weights(self, seed: int, replicas: range) -> Iterator[tuple[str, Tensor]]:
        for name, (shape, start) in self.weights.items():
            noises = [Noise(seed, replica, "start", name) for replica in replicas]
            yield name, _started(name, shape, start, noises)

    def starting_state(self, seed: int, replicas: range) -> dict[str, Tensor]:
        """The state that does not start at zero."""
        state = {}
        for name, start in self.state_starts.items():
            noises = [Noise(seed, replica, "starting state", name) for replica in replicas]
            state[name] = _started(name, self.state[name], start, noises)
            if past := self.pasts.get(name):
                state[past] = state[name].unsqueeze(1).expand(-1, *self.state[past])
        return state

    def resting_state(self, replicas: int, device: torch.device) -> dict[str, Tensor]:
        """Zeros for all state."""
        return {
            name: torch.zeros(replicas, *shape, dtype=torch.float32, device=device)
            for name, shape in self.state.items()
        }


def _started(name: str, shape: tuple[int, ...], start: Start, noises: list[Noise]) -> Tensor:
    """[replicas, ...], from each replica's noise."""
    values = torch.empty(len(noises), *shape, dtype=torch.float32)
    for replica, noise in enumerate(noises):
        given = start(noise) if callable(start) else start
        try:
            values.numpy()[replica, ...] = given
        except ValueError:
            raise InputError(
                f'build starts "{name}" with values of shape {list(np.shape(given))}.\n'
                f"Give a number, or numbers of shape {list(shape)}."
            ) from None
    return values
