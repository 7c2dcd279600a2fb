"""The network of `module.py`, compiled for a CPU. It skips neurons that have long been quiet."""

from bisect import bisect_left
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch

from datamodules.primitives.functions import sigmoid
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import row_start
from datamodules.primitives.products import copy, dot
from datamodules.primitives.simd import (
    LANES,
    floats,
    item,
    load,
    muladd,
    store,
    tail,
    total,
    where_less,
)
from lit_models.backends import Job
from lit_models.balance.kernel_rules import Rates, adapt, learn, summarise
from lit_models.balance.network import Network, lay_out
from lit_models.balance.options import ANALYTIC, LEAST_TRACE, Options, weakest
from lit_models.workspace import Workspace

if TYPE_CHECKING:
    from lit_models.balance.module import Balance


def run(learner: "Balance", job: Job) -> dict[str, np.ndarray]:
    (steps, channels), n, w = job.stimulus.shape, learner.neurons, job.weights
    loss, count = np.empty((2, steps), np.float32)
    sizes = {"neurons": n, "spikes": n, "reconstruction": channels}
    recorded = {name: job.room_to_record({name: size}) for name, size in sizes.items()}
    options = learner.options._replace(annealing=learner.options.annealing * job.plastic)
    rankings = learner.rankings if job.learning else range(0)
    rankings = rankings[bisect_left(rankings, job.start) : bisect_left(rankings, job.start + steps)]
    turns = {timestep - job.start for timestep in (*learner.stage_ends, *rankings)}
    for first, last in pairwise([0, *sorted(t for t in turns if 0 < t < steps), steps]):
        factors, part = (*learner.factors(job.start + first), learner.step_ms), slice(first, last)
        given = (job.rates[f"{name}_rate"] for name in Rates._fields)
        rates = Rates(*(float(factor * rate) for factor, rate in zip(factors, given, strict=True)))
        if job.start + first in rankings:
            dendritic, coactivity = (torch.from_numpy(w[k]) for k in ("dendritic", "coactivity"))
            alive = torch.from_numpy(job.alive["neurons"])
            w["pruned"][...] = weakest(dendritic, coactivity, alive, learner.pruned_share).numpy()
        with Workspace() as space:
            stream = job.start + first, job.stimulus[part], job.resets[part]
            outputs = loss[part], count[part], *(values[part] for values in recorded.values())
            _run(lay_out(job, space), options, rates, stream, job.learning, outputs)
    measures = {"loss": loss, "rate": count * np.float32(1_000 / learner.step_ms / n)}
    return measures | {name: recorded[name] for name in job.record if name in recorded}


@kernel
def _run(
    c: Network,
    o: Options,
    rates: Rates,
    stream: tuple[int, np.ndarray, np.ndarray],
    learning: bool,
    outputs: tuple[np.ndarray, ...],
) -> None:
    (start, stimulus, resets), (loss, count, traces, spikes, decoded) = stream, outputs
    channels, wait = stimulus.shape[1], -start % o.update_every
    for j in range(c.neurons):
        c.active[j] = j
    summarise(c, o, c.neurons)
    for step in range(len(stimulus)):
        if resets[step]:
            c.traces[:] = 0
        active = 0
        for j in range(c.neurons):
            c.active[active] = j
            active += item(c.traces, j) != 0
        copy(stimulus[step], c.seen, channels)
        loss[step] = _decode(c, active) / (2 * channels)
        _integrate(c, o, active)
        count[step] = _fire(c, o, tail(c.noise.draws, row_start(c.noise, start + step)))
        if learning:
            adapt(c, o, rates)
            if wait == 0:
                learn(c, o, rates, active)
                wait = o.update_every
            wait -= 1
        for j in range(0, c.neurons, LANES):
            faded = load(c.traces, j) * o.trace_decay
            store(c.traces, j, where_less(LEAST_TRACE, faded, faded, 0.0) + load(c.spikes, j))
        if len(traces):
            copy(c.traces, traces[step], c.neurons)
        if len(spikes):
            copy(c.spikes, spikes[step], c.neurons)
        for i in range(channels if len(decoded) else 0):
            decoded[step, i] = c.seen[i] - c.error[i]


@inlined
def _add_active(
    c: Network, active: int, rows: np.ndarray, width: int, sign: float, out: np.ndarray
) -> None:
    """out ± Σ z_k rows[k], four vectors at a time so that the sums stay in registers."""
    whole = width & -(4 * LANES)
    for i in range(0, whole, 4 * LANES):
        p, q, r, s = floats(0.0), floats(0.0), floats(0.0), floats(0.0)
        for a in range(active):
            z, at = item(c.traces, c.active[a]), c.active[a] * width + i
            p, q = muladd(load(rows, at), z, p), muladd(load(rows, at + LANES), z, q)
            at += 2 * LANES
            r, s = muladd(load(rows, at), z, r), muladd(load(rows, at + LANES), z, s)
        for k, sums in enumerate((p, q, r, s)):
            store(out, i + k * LANES, muladd(sums, sign, load(out, i + k * LANES)))
    for i in range(whole, width, LANES):
        p = floats(0.0)
        for a in range(active):
            p = muladd(load(rows, c.active[a] * width + i), item(c.traces, c.active[a]), p)
        store(out, i, muladd(p, sign, load(out, i)))


@inlined
def _decode(c: Network, active: int) -> float:
    """Sets the error, and returns its square."""
    for i in range(0, c.width, LANES):
        store(c.error, i, load(c.seen, i))
    _add_active(c, active, c.decoder[0], c.width, -1.0, c.error)
    return dot(c.error, c.error, c.width)


@inlined
def _integrate(c: Network, o: Options, active: int) -> None:
    pre = c.error if o.scheme == ANALYTIC else c.seen
    for j in range(c.neurons):
        c.potential[j] = dot(tail(c.feedforward[0], j * c.width), pre, c.width)
    if o.scheme != ANALYTIC:
        _add_active(c, active, c.recurrent[0], len(c.potential), 1.0, c.potential)


@inlined
def _fire(c: Network, o: Options, draws: np.ndarray) -> float:
    """Returns the number of spikes."""
    stochasticity, sums = item(c.stochasticity[0], 0), floats(0.0)
    unit = stochasticity if o.relative_threshold else 1.0
    for j in range(0, c.neurons, LANES):
        potential = muladd(load(c.own, j), 0.25, load(c.potential, j))
        odds = muladd(load(c.threshold[0], j), -unit, potential) * (1 / stochasticity)
        spikes = where_less(load(draws, j), sigmoid(odds), load(c.alive, j), 0.0)
        store(c.odds, j, odds)
        store(c.spikes, j, spikes)
        sums += spikes
    count = total(sums)
    if not (o.instant_inhibition and count > 1):
        return count
    likeliest = -1
    for j in range(c.neurons):
        if c.spikes[j] and (likeliest < 0 or c.odds[j] > c.odds[likeliest]):
            likeliest = j
    c.spikes[:] = 0
    c.spikes[likeliest] = 1
    return 1.0
