"""What a learner declares about its network, before any memory is spent on it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import InputError
from impression_native.noise import Noise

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


def _shape(name: str, shape: int | tuple[int, ...]) -> tuple[int, ...]:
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

    def add_state(self, name: str, shape: int | tuple[int, ...]) -> None:
        """Activity that the next timestep needs. It is zero at the start and after a reset."""
        self.state[name] = _shape(name, shape)

    def add_population(self, name: str, size: int, *, noisy: bool = False) -> None:
        """Neurons, whose activity is state. Noisy ones get a draw each in `Moment.noise`."""
        self.add_state(name, (size,))
        self.populations[name] = size
        if noisy:
            self.add_noise(name, size)

    def add_noise(self, name: str, size: int) -> None:
        """Standard normal draws in `Moment.noise`."""
        self.noisy[name] = _size(name, size)

    def add_target(self, name: str, size: int = 1) -> None:
        """Something that the stream must give in every timestep, in `Moment.targets`."""
        self.targets[name] = _size(name, size)

    def starting_weights(self, seed: int, replicas: range) -> Iterator[tuple[str, Tensor]]:
        for name, (shape, start) in self.weights.items():
            weight = torch.empty(len(replicas), *shape, dtype=torch.float32)
            for row, replica in zip(weight.numpy(), replicas, strict=True):
                row[...] = start(Noise(seed, replica, "start", name)) if callable(start) else start
            yield name, weight

    def resting_state(self, replicas: int, device: torch.device) -> dict[str, Tensor]:
        return {
            name: torch.zeros(replicas, *shape, dtype=torch.float32, device=device)
            for name, shape in self.state.items()
        }
