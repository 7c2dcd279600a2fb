"""How a learner runs with neurons silenced. Backends only ever see one set of them at a time."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.blueprint import Blueprint
from lit_models.synapses.tensors import at_sources, at_targets


class Span(NamedTuple):
    chunk: Chunk
    alive: dict[str, Tensor]
    plastic: bool


def spans(chunk: Chunk) -> Iterator[Span]:
    """The chunk, cut wherever an inactivation starts or stops."""
    if not chunk.silences or not chunk.steps:
        yield Span(chunk, {}, True)
        return
    active = np.stack([silence.when for silence in chunk.silences], 1)
    cuts = 1 + np.flatnonzero((active[1:] != active[:-1]).any(1))
    for first, last in pairwise([0, *cuts.tolist(), chunk.steps]):
        silences = [silence for silence in chunk.silences if silence.when[first]]
        alive: dict[str, Tensor] = {}
        for silence in silences:
            alive |= {name: mask * alive.get(name, 1) for name, mask in silence.alive.items()}
        yield Span(chunk.part(first, last), alive, all(silence.plastic for silence in silences))


def living_synapses(network: Blueprint, alive: dict[str, Tensor]) -> dict[str, Tensor]:
    """For each weight that touches a silenced neuron, 1 where neither of its neurons is one."""
    masks: dict[str, Tensor] = {}
    for name, sides in network.sides.items():
        for axis, populations in zip((1, -1), sides, strict=True):
            if alive.keys() & set(populations):
                mask = _end_to_end(network, alive, populations)
                shape = [len(mask)] + [1] * len(network.weights[name][0])
                shape[axis] = mask.shape[1]
                masks[name] = mask.view(shape) * masks.get(name, 1)
    for name, group in network.synapses.items():
        for at, side in (at_targets, group.post_populations), (at_sources, group.pre_populations):
            if alive.keys() & side.keys():
                masks[name] = at(group, _end_to_end(network, alive, side)) * masks.get(name, 1)
    return masks


def _end_to_end(network: Blueprint, alive: dict[str, Tensor], populations: Iterable[str]) -> Tensor:
    """[replicas, neurons]: 1 for each living neuron of these populations."""
    known = next(iter(alive.values()))
    sizes = {name: network.populations[name] for name in populations}
    return torch.cat([alive.get(k, known.new_ones(len(known), n)) for k, n in sizes.items()], 1)
