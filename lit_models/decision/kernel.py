"""Backpropagation through time, written by hand since a trial's length is no constant.

The recurrent and the input weights are one matrix, which multiplies the rates and the stimulus end
to end.
"""

from typing import NamedTuple

import numpy as np

from lit_models.decision.adam import ADAM_EPSILON, MEAN_DECAY, SQUARE_DECAY
from lit_models.decision.module import DecisionCircuit
from lit_models.decision.observer import TRACES
from lit_models.engine.kernel_backend import Job
from lit_models.vectors.functions import tanh
from lit_models.vectors.jit import inlined, kernel
from lit_models.vectors.products import (
    add_outer,
    copy,
    dot,
    drive,
    padded,
    place,
    tile,
    tiled_size,
    zeros,
)
from lit_models.vectors.simd import (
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
from lit_models.vectors.workspace import Workspace, joined

_BLOCK = 1_024  # Timesteps whose noise is drawn at once.


class CircuitArrays(NamedTuple):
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
    noise_sd: float
    bound: float
    rate: float
    learning: bool
    stimulus: np.ndarray
    resets: np.ndarray
    target: np.ndarray
    measures: np.ndarray
    """`TRACES`, then the loss."""
    recorded: np.ndarray


def backpropagation(learner: DecisionCircuit, job: Job) -> dict[str, np.ndarray]:
    assert job.trials
    with Workspace() as space:
        c, w, n = _assemble(learner, job, space), job.weights, learner.neurons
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
        adam, draws = (matrices, readouts, w["updates"][0]), zeros(_BLOCK * n + LANES)
        for first in range(0, len(job.stimulus), _BLOCK):
            steps = min(_BLOCK, len(job.stimulus) - first)
            if job.noise:
                draws[: steps * n] = job.noise.normal(job.start + first, steps, n).ravel()
            _backpropagation(c, first, steps, draws, trials, history, scratch, *adam)
    traces = dict(zip((*TRACES, "loss"), c.measures, strict=True))
    return traces | job.recorded(learner.sizes, c.recorded)


def _assemble(learner: DecisionCircuit, job: Job, space: Workspace) -> CircuitArrays:
    w, n, (steps, channels) = job.weights, learner.neurons, job.stimulus.shape
    listens, speaks = (learner.connections[name][0].numpy() for name in ("input", "readout"))
    return CircuitArrays(
        shape=(n, n + channels),
        weights=space.matrix(w["recurrent"], w["input"]),
        exists=tile(np.hstack([w["wiring"], listens.repeat(channels, 1)])),
        readout=space.vector(w["readout"]),
        speaks=joined(speaks),
        alive=joined(*job.alive.values()),
        rates=space.vector(*(job.state[name] for name in learner.sizes)),
        pre=zeros(n + channels + 1),
        decision=space.vector(job.state["choice"], job.state["decision_time"]),
        noise_sd=float(learner.noise),
        bound=float(np.float32(learner.bound)),
        rate=job.rates["rate"],
        learning=job.learning,
        stimulus=job.stimulus,
        resets=job.resets,
        target=job.targets["integral"],
        measures=np.empty((4, steps), np.float32),
        recorded=job.room_to_record(learner.sizes),
    )


@inlined
def _respond(c: CircuitArrays, step: int, draws: np.ndarray) -> float:
    n = c.shape[0]
    if c.resets[step]:
        c.rates[:] = 0
        c.decision[:] = 0
    copy(c.rates, c.pre, n)
    copy(c.stimulus[step], tail(c.pre, n), c.shape[1] - n)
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


_Adam = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A gradient, its running mean and its running square."""


@kernel
def _backpropagation(
    c: CircuitArrays,
    first: int,
    steps: int,
    draws: np.ndarray,
    trials: tuple[np.ndarray, np.ndarray],
    history: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    matrices: _Adam,
    readouts: _Adam,
    updates: np.ndarray,
) -> None:
    (n, inputs), (trial_steps, trial_ends) = c.shape, trials
    for step in range(first, first + steps):
        error = _respond(c, step, tail(draws, (step - first) * n)) - c.target[step, 0]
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
    c: CircuitArrays,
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
