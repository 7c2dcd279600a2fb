"""The rule of `module.py`, compiled for a CPU.

A sweep that the gate multiplies by zero is skipped. A weight update waits for the matrix's next
product and is applied on the way, so each timestep still sees the weights that the last one left.
"""

import numpy as np

from datamodules.primitives.functions import clip, tanh
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import normal_row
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
    where_less,
)
from lit_models.backends import Job
from lit_models.impression.circuit import Circuit, Pathway, assemble, neurons, write_back
from lit_models.impression.options import MOST_TIED_LEAK, Options

_WHILE_LEARNING = "inference", "inference_error", "generative_error"
_OTHERWISE = "loss", "surprise", "residual"


def run(sizes: tuple[int, ...], options: Options, job: Job) -> dict[str, np.ndarray]:
    circuit, steps = assemble(sizes, options, job), len(job.stimulus)
    measures = np.empty((3, steps), np.float32)
    recorded = np.empty((steps if job.record else 0, 3, len(circuit.soma)), np.float32)
    _run(circuit, job.start, job.stimulus, job.resets, job.gate, job.learning, measures, recorded)
    write_back(circuit, job)

    traces = dict(zip(_WHILE_LEARNING if job.learning else _OTHERWISE, measures, strict=True))
    if not job.learning:
        apical, basal = _normaliser(circuit.apical), _normaliser(circuit.basal)
        traces["loss"] += apical - basal
        traces["surprise"] += apical
    activity = {
        f"{name}{layer}": recorded[:, row, neurons(circuit.layers, layer)]
        for row, name in enumerate(("layer", "apical", "basal"))
        for layer in range(len(sizes))
    }
    return traces | {name: activity[name] for name in job.record if name in activity}


def _normaliser(pathway: Pathway) -> float:
    variance = pathway.variance[pathway.variance != 0].astype(float)
    return float(np.log(2 * np.pi * variance).sum() / 2)


@kernel
def _run(
    c: Circuit,
    start: int,
    stimulus: np.ndarray,
    resets: np.ndarray,
    gates: np.ndarray,
    learning: bool,
    measures: np.ndarray,
    recorded: np.ndarray,
) -> None:
    top, units = len(c.layers.size) - 1, len(c.soma)
    basal_waits = apical_waits = False
    for step in range(len(stimulus)):
        if resets[step]:
            c.soma[:] = 0
            c.earlier_gate[:] = 0
        draws = tail(c.noise.draws, normal_row(c.noise, start + step))
        gate = gates[step, 0]
        for i in range(0, units, LANES):
            store(c.gate, i, floats(gate))
        inferring, generating = gate > 0, gate < 1

        if inferring or not learning:
            copy(stimulus[step], c.basal.prediction, c.layers.size[0])
        if inferring:
            _infer(c, draws, basal_waits)
        _descend(c, draws, apical_waits)
        if generating:
            for layer in range(1, top + 1):
                _predict(c, c.basal, layer, layer - 1, c.soma, basal_waits and not inferring)

        if len(recorded):
            for row, values in enumerate((c.soma, c.apical.prediction, c.basal.prediction)):
                copy(values, recorded[step, row], units)
        if learning:
            measures[0, step] = gate
            measures[1, step] = _learn_apical(c) if inferring else 0
            measures[2, step] = _learn_basal(c) if generating else 0
            copy(c.soma, c.earlier, units)
            basal_waits, apical_waits = generating, inferring
        else:
            measures[0, step], measures[1, step], measures[2, step] = _evaluate(c)
        copy(tail(c.gate, c.layers.first[top]), c.earlier_gate, len(c.leak))

    for lower in range(top):  # Apply the last timestep's update.
        _predict(c, c.basal, lower + 1, lower, c.soma, basal_waits)
        _predict(c, c.apical, lower, lower + 1, c.soma, apical_waits)


@inlined
def _predict(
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
        store(pathway.prediction, i, tanh(current) if _squashes(c, layer) else current)


@inlined
def _squashes(c: Circuit, layer: int) -> bool:
    return layer > 0 or c.squashed_decoder


@inlined
def _sample(c: Circuit, draws: np.ndarray, pathway: Pathway, layer: int, i: int) -> Floats:
    noise = load(draws, i - c.layers.first[layer] + c.layers.first_draw[layer])
    return muladd(load(pathway.sd, i), noise, load(pathway.prediction, i))


@inlined
def _infer(c: Circuit, draws: np.ndarray, waits: bool) -> None:
    for layer in range(len(c.layers.size)):
        if layer > 0:
            _predict(c, c.basal, layer, layer - 1, c.inferred, waits)
        for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
            store(c.inferred, i, _sample(c, draws, c.basal, layer, i))


@inlined
def _descend(c: Circuit, draws: np.ndarray, waits: bool) -> None:
    top = len(c.layers.size) - 1
    for i in range(0, len(c.leak), LANES):
        at, leak = c.layers.first[top] + i, load(c.leak, i)
        store(c.context, i, load(c.soma, at))
        store(c.apical.prediction, at, leak * load(c.context, i))
        if c.top_variance:
            _set_variance(c.apical, at, (1.0 - leak * leak) * c.top_variance, 0.0)
    for layer in range(top, -1, -1):
        if layer < top:
            _predict(c, c.apical, layer, layer + 1, c.soma, waits)
        for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
            gate = load(c.gate, i)
            generated = (1.0 - gate) * _sample(c, draws, c.apical, layer, i)
            store(c.soma, i, muladd(gate, load(c.inferred, i), generated))


@inlined
def _set_variance(pathway: Pathway, i: int, variance: Floats, least: Floats) -> None:
    variance = clip(variance, least, load(pathway.most_variance, i))
    store(pathway.variance, i, variance)
    store(pathway.sd, i, sqrt(variance))


@inlined
def _variance_rule(c: Circuit, pathway: Pathway, i: int, squared: Floats, share: Floats) -> None:
    variance = load(pathway.variance, i)
    moved = muladd(share * c.noise_rate, squared - variance, variance)
    _set_variance(pathway, i, moved, load(pathway.least_variance, i))


@inlined
def _delta_rule(c: Circuit, pathway: Pathway, layer: int, source: int) -> Floats:
    """Returns the layer's squared errors, each weighted by how far its compartment may learn."""
    rate = c.rate
    if c.normalise:
        power = floats(0.0)
        for i in range(c.layers.first[source], c.layers.first[source + 1], LANES):
            power = muladd(load(c.soma, i), load(c.soma, i), power)
        rate /= 1 + total(power)
    pools = c.pooled_noise and layer == 0
    pooled = floats(_stimulus_error(c, c.soma) if pools else 0.0)
    squares = floats(0.0)
    for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
        prediction = load(pathway.prediction, i)
        error = load(c.soma, i) - prediction
        share = load(c.gate, i) if source > layer else 1.0 - load(c.gate, i)
        squares = muladd(share * error, error, squares)
        post = share * error * rate
        if _squashes(c, layer):
            post *= 1.0 - prediction * prediction
        store(pathway.change, i, post)
        store(pathway.bias, i, muladd(load(pathway.has_bias, i), post, load(pathway.bias, i)))
        if c.learns_noise:
            _variance_rule(c, pathway, i, pooled if pools else error * error, share)
    return squares


@inlined
def _top_error(c: Circuit, i: int) -> Floats:
    """The top layer's error, against its context where the gate has just opened."""
    at = c.layers.first[-2] + i
    apical = load(c.apical.prediction, at)
    switched = load(c.gate, at) * (1.0 - load(c.earlier_gate, i))
    return load(c.soma, at) - muladd(switched, load(c.context, i) - apical, apical)


@inlined
def _learn_apical(c: Circuit) -> float:
    squares = floats(0.0)
    for layer in range(len(c.layers.size) - 1):
        squares += _delta_rule(c, c.apical, layer, layer + 1)
    for i in range(0, len(c.leak), LANES):
        at = c.layers.first[-2] + i
        gate, error = load(c.gate, at), _top_error(c, i)
        squares = muladd(gate * error, error, squares)
        share = gate * load(c.earlier_gate, i)
        error = load(c.soma, at) - load(c.apical.prediction, at)
        leak = muladd(share * error * c.leak_rate, load(c.context, i), load(c.leak, i))
        if c.top_variance:
            leak = clip(leak, -MOST_TIED_LEAK, MOST_TIED_LEAK)
        elif c.learns_noise:
            _variance_rule(c, c.apical, at, error * error, share)
        store(c.leak, i, leak)
    return total(squares) / c.layers.first_draw[-1]


@inlined
def _learn_basal(c: Circuit) -> float:
    squares = floats(0.0)
    for layer in range(1, len(c.layers.size)):
        squares += _delta_rule(c, c.basal, layer, layer - 1)
    return total(squares) / (c.layers.first_draw[-1] - c.layers.size[0])


@inlined
def _standardised(error: Floats, variance: Floats) -> Floats:
    return error * error / where_less(variance, 1e-30, 1.0, variance)  # The padding has none.


@inlined
def _evaluate(c: Circuit) -> tuple[float, float, float]:
    """The loss and the surprise without their normalising constants, and the residual."""
    basal = apical = floats(0.0)
    for i in range(0, len(c.soma), LANES):
        soma, top = load(c.soma, i), c.layers.first[-2]
        error = soma - load(c.basal.prediction, i)
        basal += _standardised(error, load(c.basal.variance, i))
        error = soma - load(c.apical.prediction, i) if i < top else _top_error(c, i - top)
        apical += _standardised(error, load(c.apical.variance, i))
    residual = _stimulus_error(c, c.basal.prediction)
    return total(apical - basal) / 2, total(apical) / 2, residual


@inlined
def _stimulus_error(c: Circuit, target: np.ndarray) -> float:
    """The mean squared error of layer 0's apical prediction."""
    squares = floats(0.0)
    for i in range(0, c.layers.first[1], LANES):
        error = load(target, i) - load(c.apical.prediction, i)
        squares = muladd(error, error, squares)
    return total(squares) / c.layers.size[0]
