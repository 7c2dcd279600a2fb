"""The circuit of `module.py` and the rules of `rules.py`, compiled for a CPU.

The recurrent and the input weights are one matrix, which multiplies the rates and the stimulus end
to end.
"""

import math
from typing import NamedTuple

import numpy as np

from datamodules.primitives.functions import tanh
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import Supply, row_start
from datamodules.primitives.products import (
    add_outer,
    copy,
    dot,
    drive,
    padded,
    place,
    strip,
    tile,
    tiled_size,
    zeros,
)
from datamodules.primitives.simd import (
    LANES,
    floats,
    item,
    load,
    muladd,
    sqrt,
    store,
    tail,
    where_less,
)
from lit_models.backends import Job
from lit_models.decision.behaviour import TRACES
from lit_models.decision.module import DecisionCircuit
from lit_models.workspace import Workspace, joined

MEAN_DECAY, SQUARE_DECAY, ADAM_EPSILON = 0.9, 0.999, 1e-8


class Circuit(NamedTuple):
    shape: tuple[int, int]
    weights: np.ndarray
    exists: np.ndarray
    readout: np.ndarray
    speaks: np.ndarray
    alive: np.ndarray
    rates: np.ndarray
    pre: np.ndarray
    decision: np.ndarray
    """The choice and the decision time."""
    noise: Supply
    noise_sd: float
    bound: float
    rate: float
    learning: bool
    start: int
    stimulus: np.ndarray
    resets: np.ndarray
    target: np.ndarray
    measures: np.ndarray
    """`TRACES`, then the loss."""
    recorded: np.ndarray


def backpropagation(learner: DecisionCircuit, job: Job) -> dict[str, np.ndarray]:
    assert job.trials
    with Workspace() as space:
        c, w, n = _assemble(learner, job, space, "integral"), job.weights, learner.neurons
        moments = [
            (space.matrix(w[f"recurrent_{k}"], w[f"input_{k}"]), space.vector(w[f"readout_{k}"]))
            for k in ("mean", "square")
        ]
        gradients = zeros(len(c.weights)), zeros(n)
        matrices, readouts = zip(gradients, *moments, strict=True)
        # A vector load may run past the end of the history's last row.
        history = space.vector(job.state["history"], extra=LANES)
        deltas = zeros((len(job.state["history"]) + 1) * padded(n))
        scratch = zeros(tiled_size(n, n)), deltas
        trials = job.trials.step.astype(np.int64), job.trials.last.copy()
        _backpropagation(c, trials, history, scratch, matrices, readouts, w["updates"][0])
    return _traces(learner, job, c)


def rflo(learner: DecisionCircuit, job: Job) -> dict[str, np.ndarray]:
    with Workspace() as space:
        c = _assemble(learner, job, space, "direction")
        traces = space.matrix(job.state["recurrent_trace"], job.state["input_trace"])
        feedback = joined(job.weights["feedback"]) if "feedback" in job.weights else c.readout
        _rflo(c, traces, feedback, zeros(learner.neurons))
    return _traces(learner, job, c)


def _assemble(learner: DecisionCircuit, job: Job, space: Workspace, target: str) -> Circuit:
    w, n, (steps, channels) = job.weights, learner.neurons, job.stimulus.shape
    listens, speaks = (learner.connections[name][0].numpy() for name in ("input", "readout"))
    return Circuit(
        shape=(n, n + channels),
        weights=space.matrix(w["recurrent"], w["input"]),
        exists=tile(np.hstack([w["wiring"], listens.repeat(channels, 1)])),
        readout=space.vector(w["readout"]),
        speaks=joined(speaks),
        alive=joined(*job.alive.values()),
        rates=space.vector(*(job.state[name] for name in learner.sizes)),
        pre=zeros(n + channels + 1),
        decision=space.vector(job.state["choice"], job.state["decision_time"]),
        noise=Supply.of(job.noise, n),
        noise_sd=float(learner.noise),
        bound=float(np.float32(learner.bound)),
        rate=job.rates["rate"],
        learning=job.learning,
        start=job.start,
        stimulus=job.stimulus,
        resets=job.resets,
        target=job.targets[target],
        measures=np.empty((4, steps), np.float32),
        recorded=job.room_to_record(learner.sizes),
    )


def _traces(learner: DecisionCircuit, job: Job, c: Circuit) -> dict[str, np.ndarray]:
    traces = dict(zip((*TRACES, "loss"), c.measures, strict=True))
    return traces | job.recorded(learner.sizes, c.recorded)


@inlined
def _respond(c: Circuit, step: int) -> float:
    n = c.shape[0]
    if c.resets[step]:
        c.rates[:] = 0
        c.decision[:] = 0
    copy(c.rates, c.pre, n)
    copy(c.stimulus[step], tail(c.pre, n), c.shape[1] - n)
    draws = tail(c.noise.draws, row_start(c.noise, c.start + step))
    drive(c.weights, c.shape, c.pre, c.rates)
    for i in range(0, n, LANES):
        current = muladd(load(draws, i), c.noise_sd, load(c.rates, i))
        store(c.rates, i, tanh(current) * load(c.alive, i))
    output: float = dot(c.readout, c.rates, n)
    if c.decision[0] == 0:
        c.decision[1] += 1
        if abs(output) > c.bound:
            c.decision[0] = 1 if output > 0 else -1
    c.measures[0, step], c.measures[1, step] = output, c.decision[0]
    c.measures[2, step] = c.decision[1]
    if len(c.recorded):
        copy(c.rates, c.recorded[step], n)
    return output


@kernel
def _rflo(c: Circuit, traces: np.ndarray, feedback: np.ndarray, own: np.ndarray) -> None:
    n = c.shape[0]
    for step in range(len(c.stimulus)):
        output, direction = _respond(c, step), c.target[step, 0]
        small = math.exp(-abs(output))
        c.measures[3, step] = max(output, 0) - output * direction + math.log1p(small)
        if c.resets[step]:
            traces[:] = 0
        if not c.learning:
            continue
        signal = -c.rate * ((1 if output > 0 else small) / (1 + small) - direction)
        for i in range(0, n, LANES):
            at, stride = strip(c.shape, i)
            for k in range(i, min(n, i + LANES)):
                own[k] = item(c.weights, at + k * stride + k - i)
            rates, self_weight = load(c.rates, i), load(own, i)
            slope, post = (1.0 - rates * rates) * load(c.alive, i), load(feedback, i) * signal
            for j in range(c.shape[1]):
                trace = slope * muladd(self_weight, load(traces, at), item(c.pre, j))
                store(traces, at, trace)
                store(c.weights, at, muladd(post * load(c.exists, at), trace, load(c.weights, at)))
                at += stride
            store(c.readout, i, muladd(rates * load(c.speaks, i), signal, load(c.readout, i)))


_Adam = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A gradient, its running mean and its running square."""


@kernel
def _backpropagation(
    c: Circuit,
    trials: tuple[np.ndarray, np.ndarray],
    history: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    matrices: _Adam,
    readouts: _Adam,
    updates: np.ndarray,
) -> None:
    (n, inputs), (trial_steps, trial_ends) = c.shape, trials
    for step in range(len(c.stimulus)):
        error = _respond(c, step) - c.target[step, 0]
        c.measures[3, step] = error * error
        if c.resets[step]:
            history[:] = 0
        if not c.learning:
            continue
        row = tail(history, trial_steps[step] * (inputs + 1))
        copy(c.rates, row, n)
        copy(c.stimulus[step], tail(row, n), inputs - n)
        row[inputs] = 2 * error
        if trial_ends[step]:
            _gradients(c, history, trial_steps[step] + 1, scratch, matrices[0], readouts[0])
            updates[0] += 1
            _adam(c.weights, c.exists, matrices, c.rate, float(updates[0]))
            _adam(c.readout, c.speaks, readouts, c.rate, float(updates[0]))


@inlined
def _gradients(
    c: Circuit,
    history: np.ndarray,
    steps: int,
    scratch: tuple[np.ndarray, np.ndarray],
    of_weights: np.ndarray,
    of_readout: np.ndarray,
) -> None:
    (n, inputs), (transposed, deltas), width = c.shape, scratch, len(c.rates)
    for post in range(n):
        for pre in range(n):
            transposed[place((n, n), pre, post)] = item(c.weights, place(c.shape, post, pre))
    of_weights[:] = 0
    of_readout[:] = 0
    for i in range(0, width, LANES):
        store(deltas, steps * width + i, floats(0.0))
    for step in range(steps - 1, -1, -1):
        row, delta = tail(history, step * (inputs + 1)), tail(deltas, step * width)
        drive(transposed, (n, n), tail(delta, width), delta)
        for i in range(0, n, LANES):
            rates = load(row, i)
            slope = where_less(0.0, rates * rates, 1.0 - rates * rates, 0.0)
            store(delta, i, slope * muladd(load(c.readout, i), row[inputs], load(delta, i)))
            store(of_readout, i, muladd(rates, row[inputs], load(of_readout, i)))
    # A loop of its own, so that only one matrix at a time needs the cache.
    c.pre[:] = 0
    for step in range(steps):
        row = tail(history, step * (inputs + 1))
        copy(tail(row, n), tail(c.pre, n), inputs - n)
        add_outer(of_weights, c.shape, tail(deltas, step * width), c.pre)
        copy(row, c.pre, n)


@inlined
def _adam(weights: np.ndarray, exists: np.ndarray, adam: _Adam, rate: float, count: float) -> None:
    gradients, means, squares = adam
    size, unbias = -rate / (1 - MEAN_DECAY**count), 1 / (1 - SQUARE_DECAY**count)
    for i in range(0, len(weights), LANES):
        gradient, mean, square = (
            load(gradients, i) * load(exists, i),
            load(means, i),
            load(squares, i),
        )
        mean = muladd(gradient - mean, 1 - MEAN_DECAY, mean)
        square = muladd(gradient * gradient - square, 1 - SQUARE_DECAY, square)
        store(means, i, mean)
        store(squares, i, square)
        store(
            weights,
            i,
            muladd(mean / (sqrt(square * unbias) + ADAM_EPSILON), size, load(weights, i)),
        )
