"""The compiled sweeps up and down the layers.

A weight update waits for the matrix's next product and is applied on the way, so each timestep
still sees the weights that the last one left.
"""

import numpy as np

from datamodules.primitives.functions import clip, tanh
from datamodules.primitives.jit import inlined
from datamodules.primitives.noise import row_start
from datamodules.primitives.products import copy, drive, update_and_drive
from datamodules.primitives.simd import (
    LANES,
    Floats,
    floats,
    load,
    muladd,
    sqrt,
    store,
    tail,
    total,
)
from lit_models.impression.circuit import Circuit, Pathway


@inlined
def begin(c: Circuit, timestep: int, reset: bool) -> int:
    """Returns where this timestep's noise starts."""
    if reset:
        c.soma[:] = 0
        c.earlier_gate[:] = 0
    first_draw: int = row_start(c.noise, timestep)
    return first_draw


@inlined
def read_gate(c: Circuit, gates: np.ndarray, step: int) -> float:
    """Give each neuron its gate, and return their mean."""
    if gates.shape[1] == 1:
        for i in range(0, len(c.gate), LANES):
            store(c.gate, i, floats(gates[step, 0]))
        return float(gates[step, 0])
    for layer, size in enumerate(c.layers.size):
        given = tail(gates[step], c.layers.first_draw[layer])
        copy(given, tail(c.gate, c.layers.first[layer]), size)
    open_gates = floats(0.0)
    for i in range(0, len(c.gate), LANES):
        open_gates += load(c.gate, i)
    return float(total(open_gates) / gates.shape[1])


@inlined
def apply_waiting(c: Circuit, basal: bool, apical: bool) -> None:
    """After a chunk's last timestep."""
    for lower in range(len(c.layers.size) - 1):
        predict(c, c.basal, lower + 1, lower, c.soma, basal)
        predict(c, c.apical, lower, lower + 1, c.soma, apical)
    if c.full_transition:
        _transition(c, apical)


@inlined
def _transition(c: Circuit, waits: bool) -> None:
    at, size = c.layers.first[-2], c.layers.size[-1]
    tiles = tail(c.apical.tiles, c.apical.first_tile[-2])
    pre, out = tail(c.soma, at), tail(c.apical.prediction, at)
    if waits:
        update_and_drive(tiles, (size, size), tail(c.apical.change, at), c.context, pre, out)
    else:
        drive(tiles, (size, size), pre, out)


@inlined
def predict(
    c: Circuit, pathway: Pathway, layer: int, source: int, rates: np.ndarray, waits: bool
) -> None:
    first, at = c.layers.first[layer], c.layers.first[source]
    tiles = tail(pathway.tiles, pathway.first_tile[layer])
    shape = c.layers.size[layer], c.layers.size[source]
    pre, out = tail(rates, at), tail(pathway.prediction, first)
    if waits:
        update_and_drive(tiles, shape, tail(pathway.change, first), tail(c.earlier, at), pre, out)
    else:
        drive(tiles, shape, pre, out)
    for i in range(first, c.layers.first[layer + 1], LANES):
        current = load(pathway.prediction, i) + load(pathway.bias, i)
        store(pathway.prediction, i, tanh(current) if squashes(c, layer) else current)


@inlined
def squashes(c: Circuit, layer: int) -> bool:
    return layer > 0 or c.squashed_decoder


@inlined
def _sample(c: Circuit, draws: np.ndarray, pathway: Pathway, layer: int, i: int) -> Floats:
    noise = load(draws, i - c.layers.first[layer] + c.layers.first_draw[layer])
    return muladd(load(pathway.sd, i), noise, load(pathway.prediction, i)) * load(c.alive, i)


@inlined
def infer(c: Circuit, draws: np.ndarray, waits: bool) -> None:
    for layer in range(len(c.layers.size)):
        if layer > 0:
            predict(c, c.basal, layer, layer - 1, c.inferred, waits)
        for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
            store(c.inferred, i, _sample(c, draws, c.basal, layer, i))


@inlined
def descend(c: Circuit, draws: np.ndarray, waits: bool) -> None:
    top = len(c.layers.size) - 1
    if c.full_transition:
        _transition(c, waits)
    for i in range(0, len(c.leak), LANES):
        at, leak = c.layers.first[top] + i, load(c.leak, i)
        store(c.context, i, load(c.soma, at))
        if not c.full_transition:
            store(c.apical.prediction, at, leak * load(c.context, i))
        if c.top_variance:
            set_variance(c.apical, at, (1.0 - leak * leak) * c.top_variance, 0.0)
    for layer in range(top, -1, -1):
        if layer < top:
            predict(c, c.apical, layer, layer + 1, c.soma, waits)
        for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
            gate = load(c.gate, i)
            generated = (1.0 - gate) * _sample(c, draws, c.apical, layer, i)
            store(c.soma, i, muladd(gate, load(c.inferred, i), generated))


@inlined
def set_variance(pathway: Pathway, i: int, variance: Floats, least: Floats) -> None:
    variance = clip(variance, least, load(pathway.most_variance, i))
    store(pathway.variance, i, variance)
    store(pathway.sd, i, sqrt(variance))
