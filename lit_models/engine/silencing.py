"""How a learner runs with neurons silenced. Backends only ever see one set of them at a time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.blueprint import Blueprint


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
            if touched := alive.keys() & set(populations):
                known = alive[touched.pop()]
                sizes = {p: network.populations[p] for p in populations}
                mask = torch.cat(
                    [alive.get(p, known.new_ones(len(known), n)) for p, n in sizes.items()], 1
                )
                shape = [len(mask)] + [1] * len(network.weights[name][0])
                shape[axis] = mask.shape[1]
                masks[name] = mask.view(shape) * masks.get(name, 1)
    return masks
