"""The rules of `rivals.py`, compiled. They share everything else with impression learning."""

from collections.abc import Iterator

import numpy as np

from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.products import (
    add_transposed,
    copy,
    tile,
    untile,
    update_and_drive,
    zeros,
)
from datamodules.primitives.simd import LANES, load, muladd, store, tail
from lit_models.backends import Job
from lit_models.impression.circuit import Circuit, Pathway, assemble, neurons, write_back
from lit_models.impression.kernel import WHILE_LEARNING, normaliser
from lit_models.impression.kernel_activity import apply_waiting, begin, descend, infer, squashes
from lit_models.impression.kernel_errors import error_of, evaluate, learn_apical
from lit_models.impression.options import Options


def nvi(
    sizes: tuple[int, ...], options: Options, job: Job, decay: float, baseline_rate: float
) -> dict[str, np.ndarray]:
    c, errors = assemble(sizes, options, job), np.empty(len(job.stimulus), np.float32)
    traces = c.basal._replace(tiles=zeros(len(c.basal.tiles)), bias=zeros(len(c.soma)))
    for stored, working in _traces(c, traces, job):
        tile(stored, working) if stored.ndim == 2 else np.copyto(working, stored)
    constant = normaliser(c, c.apical) - normaliser(c, c.basal)
    rates = _basal_rate(job), float(decay), float(baseline_rate)
    stream = job.start, job.stimulus, job.resets
    _nvi(c, stream, traces, job.weights["baseline"], rates, constant, errors)
    for stored, working in _traces(c, traces, job):
        untile(working, stored) if stored.ndim == 2 else np.copyto(stored, working)
    return _finish(c, job, errors)


def backpropagation(sizes: tuple[int, ...], options: Options, job: Job) -> dict[str, np.ndarray]:
    c, errors = assemble(sizes, options, job), np.empty(len(job.stimulus), np.float32)
    means, *pulls = (zeros(len(c.soma)) for _ in range(3))
    carried = [(job.state[f"basal{i}"], means[neurons(c.layers, i)]) for i in range(1, len(sizes))]
    for stored, working in carried:
        working[:] = stored
    c.earlier[:] = c.soma
    stream, top_weight = (
        (job.start, job.stimulus, job.resets),
        (options.noise / options.top_noise) ** 2,
    )
    _backpropagate(c, stream, means, tuple(pulls), _basal_rate(job), top_weight, errors)
    for stored, working in carried:
        stored[:] = working
    return _finish(c, job, errors)


def _basal_rate(job: Job) -> float:
    return job.rates.get("basal_rate", job.rates["rate"])


def _traces(c: Circuit, traces: Pathway, job: Job) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for layer in range(1, len(c.layers.size)):
        yield job.state[f"basal_weight{layer}_trace"], traces.tiles[traces.first_tile[layer] :]
        if (stored := job.state.get(f"basal_bias{layer}_trace")) is not None:
            yield stored, traces.bias[neurons(c.layers, layer)]


def _finish(c: Circuit, job: Job, errors: np.ndarray) -> dict[str, np.ndarray]:
    write_back(c, job)
    measures = np.ones_like(errors), errors, np.zeros_like(errors)
    return dict(zip(WHILE_LEARNING, measures, strict=True))


@inlined
def _perceive(c: Circuit, stream: tuple, step: int) -> None:
    start, stimulus, resets = stream
    draws = tail(c.noise.draws, begin(c, start + step, resets[step]))
    copy(stimulus[step], c.basal.prediction, c.layers.size[0])
    infer(c, draws, False)
    descend(c, draws, step > 0)


@inlined
def _end_step(c: Circuit) -> float:
    error: float = learn_apical(c)
    copy(c.soma, c.earlier, len(c.soma))
    copy(c.gate, c.earlier_gate, len(c.earlier_gate))
    return error


@inlined
def _add_outer(c: Circuit, to: Pathway, post: np.ndarray, somata: np.ndarray) -> None:
    """In every layer, add post preᵀ to the weights and post to any biases."""
    for layer in range(1, len(c.layers.size)):
        first, shape = c.layers.first[layer], (c.layers.size[layer], c.layers.size[layer - 1])
        pre, unused = tail(somata, c.layers.first[layer - 1]), tail(c.inferred, first)
        update_and_drive(
            tail(to.tiles, to.first_tile[layer]), shape, tail(post, first), pre, pre, unused
        )
    for i in range(c.layers.first[1], len(post), LANES):
        store(to.bias, i, muladd(load(to.has_bias, i), load(post, i), load(to.bias, i)))


@kernel
def _nvi(
    c: Circuit,
    stream: tuple[int, np.ndarray, np.ndarray],
    traces: Pathway,
    baseline: np.ndarray,
    rates: tuple[float, float, float],
    constant: float,
    errors: np.ndarray,
) -> None:
    rate, decay, baseline_rate = rates
    c.gate[:] = 1
    for step in range(len(errors)):
        _perceive(c, stream, step)
        excess = evaluate(c)[0] + constant - baseline[0]
        baseline[0] += baseline_rate * excess
        for i in range(c.layers.first[1], len(c.soma), LANES):
            mean = load(c.basal.prediction, i)
            store(traces.change, i, error_of(c, c.basal, i) * (1.0 - mean * mean))
        for trace in traces.tiles, traces.bias:
            for i in range(0, len(trace), LANES):
                store(trace, i, load(trace, i) * (0.0 if stream[2][step] else decay))
        _add_outer(c, traces, traces.change, c.soma)
        for trace, weights in (traces.tiles, c.basal.tiles), (traces.bias, c.basal.bias):
            for i in range(0, len(trace), LANES):
                store(weights, i, muladd(load(trace, i), -rate * excess, load(weights, i)))
        errors[step] = _end_step(c)
    apply_waiting(c, False, len(errors) > 0)


@kernel
def _backpropagate(
    c: Circuit,
    stream: tuple[int, np.ndarray, np.ndarray],
    earlier_means: np.ndarray,
    pulls: tuple[np.ndarray, np.ndarray],
    rate: float,
    top_weight: float,
    errors: np.ndarray,
) -> None:
    now, earlier = pulls
    top, units = c.layers.first[-2], len(c.soma)
    c.gate[:] = 1
    for step in range(len(errors)):
        _perceive(c, stream, step)
        for i in range(0, units, LANES):
            pull = error_of(c, c.apical, i) * -rate
            if i < top:
                store(earlier, i, pull * 0.0)
            else:
                pull *= top_weight
                store(
                    earlier, i, pull * load(c.leak, i - top) * (0.0 - load(c.earlier_gate, i - top))
                )
            store(now, i, pull)
        _pull_from_below(c, now, rate)
        _backward(c, now, c.basal.prediction)
        _backward(c, earlier, earlier_means)
        _add_outer(c, c.basal, now, c.soma)
        _add_outer(c, c.basal, earlier, c.earlier)
        copy(c.basal.prediction, earlier_means, units)
        errors[step] = _end_step(c)
    apply_waiting(c, False, len(errors) > 0)


@inlined
def _pull_from_below(c: Circuit, pulls: np.ndarray, rate: float) -> None:
    for layer in range(len(c.layers.size) - 1):
        first, above = c.layers.first[layer], c.layers.first[layer + 1]
        for i in range(first, above, LANES):
            mean = load(c.apical.prediction, i)
            error = error_of(c, c.apical, i) * rate
            store(c.basal.change, i, error * (1.0 - mean * mean) if squashes(c, layer) else error)
        tiles = tail(c.apical.tiles, c.apical.first_tile[layer])
        shape = c.layers.size[layer], c.layers.size[layer + 1]
        add_transposed(tiles, shape, tail(c.basal.change, first), tail(pulls, above))


@inlined
def _backward(c: Circuit, pulls: np.ndarray, means: np.ndarray) -> None:
    """Turn the pulls on the somata into pulls on the basal currents, from the top down."""
    for layer in range(len(c.layers.size) - 1, 0, -1):
        first = c.layers.first[layer]
        for i in range(first, c.layers.first[layer + 1], LANES):
            slope = (1.0 - load(means, i) * load(means, i)) * load(c.alive, i)
            store(pulls, i, load(pulls, i) * slope)
        if layer > 1:
            tiles = tail(c.basal.tiles, c.basal.first_tile[layer])
            shape = c.layers.size[layer], c.layers.size[layer - 1]
            add_transposed(tiles, shape, tail(pulls, first), tail(pulls, c.layers.first[layer - 1]))
