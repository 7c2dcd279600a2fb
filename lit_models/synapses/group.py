"""A group of synapses: each one's source, target and delay."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import InputError
from impression_native.noise import Noise
from lit_models.synapses import sampling

Delay = int | tuple[int, int] | range | Sequence[int] | np.ndarray
MOST_SYNAPSES, LONGEST_DELAY = 2**31 - 1, 100_000


class _Connections(NamedTuple):
    post: np.ndarray
    pre: np.ndarray
    lag: np.ndarray | None
    """Each delay less one, which is its place in a history. None if all are the same."""


class Synapses:
    """What `add_synapses` returns: `len` counts them, and `post`, `pre` and `delay` list them.

    They are drawn when they are first needed, so a network that is too large can be refused before.
    """

    def __init__(
        self,
        name: str,
        seed: int,
        pre: Mapping[str, int],
        post: Mapping[str, int],
        *,
        chance: float | None,
        inputs: int | None,
        pairs: Any,
        delay: Delay,
        self_connections: bool,
    ) -> None:
        """`pre` and `post` have the size of each population on that side."""
        self.name, self._seed = name, seed
        self.pre_populations, self.post_populations = dict(pre), dict(post)
        self.sources, self.targets = sum(pre.values()), sum(post.values())
        self._chance, self._inputs, self._self_connections = chance, inputs, self_connections
        if sum(way is not None for way in (chance, inputs, pairs)) != 1:
            self._refuse("no single way to connect", "Give one of chance, inputs and pairs")
        self._pairs = None if pairs is None else self._checked_pairs(pairs)
        self.expected_count = self._expected_count()
        self._delays = self._checked_delays(delay)
        self._tensors: dict[torch.device, tuple[Tensor, Tensor, Tensor | None]] = {}

    def __len__(self) -> int:
        return len(self.post)

    @property
    def post(self) -> np.ndarray:
        """The number of each synapse's target."""
        return self._connections.post

    @property
    def pre(self) -> np.ndarray:
        """The number of each synapse's source."""
        return self._connections.pre

    @property
    def delay(self) -> np.ndarray:
        """Each synapse's delay, in timesteps."""
        lag = self._connections.lag
        return np.full(len(self), self.longest_delay, np.int32) if lag is None else lag + 1

    @cached_property
    def digest(self) -> int:
        """A checksum of the connections, by which a checkpoint's weights are known to fit them."""
        return zlib.crc32(self.pre.data, zlib.crc32(self.post.data))

    def indices(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each synapse's target, source and lag. There are no lags if all delays are the same."""
        if device not in self._tensors:
            post, pre, lag = self._connections
            self._tensors[device] = (
                torch.from_numpy(post).to(device),
                torch.from_numpy(pre).to(device),
                None if lag is None else torch.from_numpy(lag).to(device),
            )
        return self._tensors[device]

    @cached_property
    def _connections(self) -> _Connections:
        post, pre = self._pairs or self._drawn_pairs()
        if self.shortest_delay == self.longest_delay:
            return _Connections(post, pre, None)
        if self._delays is not None:
            if len(self._delays) != len(post):
                cause = f"{len(self._delays):,} delays for {len(post):,} synapses"
                self._refuse(cause, "Give one for each, or a range such as (1, 50)")
            return _Connections(post, pre, self._delays - 1)
        noise = Noise(self._seed, "delays", self.name)
        lag = sampling.whole_numbers(noise, len(post), self.shortest_delay, self.longest_delay) - 1
        if self._pairs:
            return _Connections(post, pre, lag)
        # In this order, the synapses that one past spike reaches are neighbours in memory.
        order = np.argsort(pre * np.int64(self.longest_delay) + lag, kind="stable")
        return _Connections(post[order], pre, lag[order])

    def _drawn_pairs(self) -> sampling.Pairs:
        noise = Noise(self._seed, "synapses", self.name)
        if self._chance is not None:
            return sampling.by_chance(noise, self._chance, self.sources, self._selves())
        return sampling.by_inputs(noise, int(self._inputs or 0), self.sources, self._selves())

    def _selves(self) -> np.ndarray:
        """For each target, its own number as a source if it must not connect to that, or -1."""
        selves, first, firsts = [], 0, {}
        for population, size in self.pre_populations.items():
            firsts[population], first = first, first + size
        for population, size in self.post_populations.items():
            is_barred = population in firsts and not self._self_connections
            selves.append(firsts[population] + np.arange(size) if is_barred else np.full(size, -1))
        return np.concatenate(selves)

    def _expected_count(self) -> int:
        if self._pairs:
            return len(self._pairs.post)
        if self._chance is not None:
            if not (isinstance(self._chance, Real) and 0 <= self._chance <= 1):
                self._refuse(f"the chance {self._chance!r}", "Give a number from 0 to 1")
            return round(self._chance * self.sources * self.targets)
        shares_neurons = not self.pre_populations.keys().isdisjoint(self.post_populations)
        most = self.sources - (shares_neurons and not self._self_connections)
        if not (isinstance(self._inputs, Integral) and 0 <= int(self._inputs) <= most):
            cause = f"{self._inputs!r} inputs for each neuron"
            self._refuse(cause, f"Give a whole number from 0 to {most:,}")
        return int(self._inputs) * self.targets

    def _checked_pairs(self, pairs: Any) -> sampling.Pairs:
        sides = [np.asarray(side) for side in pairs] if hasattr(pairs, "__len__") else []
        if len(sides) != 2 or sides[0].ndim != 1 or sides[0].shape != sides[1].shape:
            self._refuse("pairs that are not two lists of one length", "Give (post, pre)")
        sizes = {"post": self.post_populations, "pre": self.pre_populations}
        for indices, (side, populations) in zip(sides, sizes.items(), strict=True):
            if not _are_whole(indices):
                self._refuse(f"{side} indices that are not whole numbers", "Give (post, pre)")
            size = sum(populations.values())
            for index in indices[(indices < 0) | (indices >= size)][:1]:
                self._refuse(
                    f'the {side} index {index}, outside "{" and ".join(populations)}"',
                    f"Give pairs as (post, pre), with {side} from 0 to {size - 1:,}",
                )
        post, pre = (np.array(side, np.int32) for side in sides)
        if not self._self_connections and (self._selves()[post] == pre).any():
            cause = "pairs that connect a neuron to itself, and self_connections=False"
            self._refuse(cause, "Leave those pairs out")
        return sampling.Pairs(post, pre)

    def _checked_delays(self, delay: Delay) -> np.ndarray | None:
        """Set the shortest and the longest delay. Returns each synapse's, if those are given."""
        if isinstance(delay, range) and delay.step == 1:
            delay = delay.start, delay.stop - 1
        given = np.asarray(delay)
        remedy = f"Give whole timesteps from 1 to {LONGEST_DELAY:,}, or a range such as (1, 50)"
        if given.ndim > 1 or not _are_whole(given):
            self._refuse(f"the delay {delay!r:.40}", remedy)
        for wrong in given[(given < 1) | (given > LONGEST_DELAY)][:1]:
            self._refuse(f"a delay of {wrong}", remedy)
        # A config has no tuples, so its range comes as a list.
        is_listed_range = isinstance(delay, list) and not (self._pairs and self.expected_count == 2)
        is_range = given.shape == (2,) and (isinstance(delay, tuple) or is_listed_range)
        if is_range and given[0] > given[1]:
            self._refuse(f"the delays {delay}", "Give the shorter one first")
        if given.ndim and not is_range and self._pairs and len(given) != self.expected_count:
            cause = f"{len(given):,} delays for {self.expected_count:,} synapses"
            self._refuse(cause, "Give one for each, or a range such as (1, 50)")
        self.longest_delay = int(given.max(initial=1))
        self.shortest_delay = int(given.min(initial=self.longest_delay))
        return given.astype(np.int32) if given.ndim and not is_range else None

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        raise InputError(f'add_synapses gives "{self.name}" {cause}.\n{remedy}.')


def _are_whole(numbers: np.ndarray) -> bool:
    kind = numbers.dtype.kind
    return kind in "iu" or (kind == "f" and bool((numbers == np.floor(numbers)).all()))
