"""The plasticity of `module.py`, compiled. `active` counts the neurons listed in `c.active`."""

from typing import NamedTuple

from datamodules.primitives.jit import inlined
from datamodules.primitives.products import add_compensated, dot
from datamodules.primitives.simd import (
    LANES,
    Floats,
    floats,
    item,
    load,
    muladd,
    store,
    tail,
    total,
    where_less,
)
from lit_models.balance.network import Network, Weight
from lit_models.balance.options import (
    ANALYTIC,
    COACTIVITY_RATE,
    DECAY,
    LEAST_DIVISOR,
    PRUNING_DECAY,
    SIMULTANEOUS,
    SLOW,
    SOMATIC,
    Options,
)


class Rates(NamedTuple):
    """For one update."""

    feedforward: float
    recurrent: float
    decoder: float
    threshold: float


@inlined
def _add(weight: Weight, at: int, change: Floats) -> Floats:
    return add_compensated(weight[0], weight[1], at, change)


@inlined
def summarise(c: Network, o: Options, active: int) -> None:
    """Work out the sums of weights that spiking needs, for the listed presynaptic neurons."""
    stride = len(c.potential)
    for a in range(active):
        k = c.active[a]
        if o.scheme == ANALYTIC:
            at = k * c.width
            c.own[k] = -dot(tail(c.feedforward[0], at), tail(c.decoder[0], at), c.width)
            continue
        for j in range(0 if o.scheme == SOMATIC or o.prunes else c.neurons):
            sums, at = floats(0.0), (j * c.neurons + k) * c.width
            for i in range(0, c.width, LANES):
                sums += load(c.dendritic[0], at + i)
            c.recurrent[0][k * stride + j] = total(sums)
        c.own[k] = c.recurrent[0][k * stride + k]


@inlined
def adapt(c: Network, o: Options, rates: Rates) -> None:
    for j in range(0, c.neurons, LANES):
        _add(c.threshold, j, (load(c.spikes, j) - o.spike_chance) * rates.threshold)
    _add(c.stochasticity, 0, (o.final_stochasticity - load(c.stochasticity[0], 0)) * o.annealing)


@inlined
def learn(c: Network, o: Options, rates: Rates, active: int) -> None:
    stride = len(c.potential)
    for a in range(active):
        k = c.active[a]
        z, row = item(c.traces, k), k * c.width
        decoding, step = floats(rates.decoder * z), floats(rates.feedforward * z)
        for i in range(0, c.width, LANES):
            _add(c.decoder, row + i, load(c.error, i) * decoding)
        if o.scheme == ANALYTIC:
            for i in range(0, c.width, LANES):
                _add(c.feedforward, row + i, load(c.error, i) * step)
        elif o.scheme == SOMATIC:
            for i in range(0, c.width, LANES):
                rest = muladd(load(c.feedforward[0], row + i), -z, load(c.seen, i))
                _add(c.feedforward, row + i, rest * step)
        for j in range(0, stride if o.scheme == SOMATIC or o.prunes else 0, LANES):
            _add(c.recurrent, k * stride + j, load(c.potential, j) * (-rates.recurrent * z))
    for k in range(c.neurons if o.prunes else 0):
        for j in range(0, stride, LANES):
            at = k * stride + j
            surplus = load(c.traces, j) * item(c.traces, k) - load(c.coactivity[0], at)
            _add(c.coactivity, at, surplus * (COACTIVITY_RATE * rates.recurrent))
    if o.scheme == DECAY or o.prunes:  # Decay does not wait for a spike.
        active = c.neurons
        for k in range(active):
            c.active[k] = k
    for j in range(c.neurons if o.scheme >= SIMULTANEOUS else 0):
        _balance_compartments(c, o, rates, active, j)
        if o.scheme != SIMULTANEOUS or item(c.traces, j) != 0:
            _learn_from_compartments(c, o, rates, j)
    summarise(c, o, active)


@inlined
def _balance_compartments(c: Network, o: Options, rates: Rates, active: int, j: int) -> None:
    weights = c.dendritic[0]
    for i in range(0, c.width, LANES):
        local, first = floats(0.0), j * c.neurons * c.width + i
        for a in range(active):
            at = first + c.active[a] * c.width
            local = muladd(load(weights, at), item(c.traces, c.active[a]), local)
        local = muladd(load(c.feedforward[0], j * c.width + i), load(c.seen, i), local)
        store(c.local, i, local)
        for a in range(active):
            at = first + c.active[a] * c.width
            decay = floats(o.weight_decay)
            if o.prunes:
                decay = muladd(load(c.pruned, at), PRUNING_DECAY, decay)
            change = muladd(local, item(c.traces, c.active[a]), load(weights, at) * decay)
            _add(c.dendritic, at, change * -rates.recurrent)


@inlined
def _learn_from_compartments(c: Network, o: Options, rates: Rates, j: int) -> None:
    z, least = item(c.traces, j), LEAST_DIVISOR
    for i in range(0, c.width, LANES):
        at, local, seen = j * c.width + i, load(c.local, i), load(c.seen, i)
        weights = load(c.feedforward[0], at)
        above, below = (
            where_less(weights, least, least, weights),
            where_less(-least, weights, -least, weights),
        )
        divisor = where_less(weights, 0.0, below, above)
        if o.scheme == SLOW:
            direction = load(c.integral[0], at) / divisor - weights
            _add(c.integral, at, local * (rates.recurrent * z))
        elif o.scheme == DECAY:
            direction = local * z / divisor - weights * o.weight_decay
        else:
            direction = (seen + (local - weights * seen) / divisor) * z
        _add(c.feedforward, at, direction * rates.feedforward)
