"""The rule of `module.py`, compiled for a CPU."""

from typing import NamedTuple

import numpy as np

from datamodules.primitives.functions import softplus
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import Supply, row_start
from datamodules.primitives.products import add_outer, copy, dot, drive, zeros
from datamodules.primitives.simd import LANES, floats, load, muladd, store, tail, total, where_less
from lit_models.backends import Job
from lit_models.workspace import Workspace, joined

MEASURES = "loss", "accuracy", "reconstruction_error", "choice"


class Options(NamedTuple):
    noise: float
    reconstruction_noise: float
    decision_noise: float
    sharpness: float
    threshold: float
    activity_cost: float
    baseline_rate: float
    input_learns: bool
    """While behaving."""
    has_context: bool


class Cortex(NamedTuple):
    shape: tuple[int, int]
    input: np.ndarray
    context: np.ndarray
    decoder: np.ndarray
    readout: np.ndarray
    baseline: np.ndarray
    learning_rates: tuple[float, ...]
    alive: np.ndarray
    rates: np.ndarray
    heard: np.ndarray
    scratch: np.ndarray
    noise: Supply


def run(options: Options, job: Job) -> dict[str, np.ndarray]:
    w, steps, (n, channels) = job.weights, len(job.stimulus), job.weights["input"].shape
    measures = np.empty((len(MEASURES), steps), np.float32)
    recorded = job.room_to_record({"cortex": n})
    with Workspace() as space:
        cortex = Cortex(
            (n, channels),
            input=space.matrix(w["input"]),
            context=space.matrix(w["context"]),
            decoder=space.matrix(w["decoder"]),
            readout=space.vector(w["readout"]),
            baseline=w["baseline"],
            learning_rates=tuple(
                job.rates[f"{k}_rate"] for k in ("development", "behaviour", "decision")
            ),
            alive=joined(job.alive["cortex"]),
            rates=space.vector(job.state["cortex"]),
            heard=zeros(channels),
            scratch=zeros(max(n, channels)),
            noise=Supply.of(job.noise, n + channels + 1),
        )
        stream = job.start, job.stimulus, job.gate, job.targets["is_target"]
        _run(cortex, options, stream, job.learning, measures, recorded)
    traces = dict(zip(MEASURES, measures, strict=True))
    return traces | job.recorded({"cortex": n}, recorded)


@kernel
def _run(
    c: Cortex,
    o: Options,
    stream: tuple[int, np.ndarray, np.ndarray, np.ndarray],
    learning: bool,
    measures: np.ndarray,
    recorded: np.ndarray,
) -> None:
    (start, stimulus, gates, is_target), (n, channels) = stream, c.shape
    for step in range(len(stimulus)):
        draws, behaving = tail(c.noise.draws, row_start(c.noise, start + step)), gates[step, 0]
        copy(stimulus[step], c.heard, channels)
        cost = o.activity_cost * _respond(c, o, draws, behaving)
        drive(c.decoder, (channels, n), c.rates, c.scratch)
        error = 0.0
        for k in range(channels):
            error += (c.heard[k] - c.scratch[k] - o.reconstruction_noise * draws[n + k]) ** 2
        choice = dot(c.readout, c.rates, n) + o.decision_noise * draws[n + channels] > o.threshold
        correct = choice == (is_target[step, 0] > 0)
        reward = behaving * correct - (1 - behaving) * error - cost
        measures[0, step], measures[1, step] = -reward, correct
        measures[2, step], measures[3, step] = error, choice
        if learning:
            _learn(c, o, draws, behaving, reward - c.baseline[0])
        if len(recorded):
            copy(c.rates, recorded[step], n)


@inlined
def _respond(c: Cortex, o: Options, draws: np.ndarray, behaving: float) -> float:
    """Returns the mean absolute activity."""
    drive(c.input, c.shape, c.heard, c.rates)
    drive(c.context, c.shape, c.heard, c.scratch)
    sums = floats(0.0)
    for i in range(0, c.shape[0], LANES):
        current = muladd(load(c.scratch, i), behaving * o.has_context, load(c.rates, i))
        mean = softplus(current * o.sharpness) / o.sharpness
        rates = muladd(load(draws, i), o.noise, mean) * load(c.alive, i)
        store(c.rates, i, rates)
        sums += where_less(rates, 0.0, 0.0 - rates, rates)
    return total(sums) / c.shape[0]


@inlined
def _learn(c: Cortex, o: Options, draws: np.ndarray, gate: float, surplus: float) -> None:
    (n, channels), (development, behaviour, decision) = c.shape, c.learning_rates
    passive, behaving = (1 - gate) * development * surplus, gate * behaviour * surplus
    onto_input = (passive + o.input_learns * behaving) / o.noise
    _reinforce(c, c.input, c.shape, draws, onto_input, c.heard)
    _reinforce(c, c.context, c.shape, draws, o.has_context * behaving / o.noise, c.heard)
    _reinforce(
        c, c.decoder, (channels, n), tail(draws, n), passive / o.reconstruction_noise, c.rates
    )
    signal = gate * decision * surplus * draws[n + channels] / o.decision_noise
    for i in range(0, n, LANES):
        store(c.readout, i, muladd(load(c.rates, i), signal, load(c.readout, i)))
    c.baseline[0] += o.baseline_rate * surplus


@inlined
def _reinforce(
    c: Cortex,
    weights: np.ndarray,
    shape: tuple[int, int],
    draws: np.ndarray,
    signal: float,
    pre: np.ndarray,
) -> None:
    if signal != 0:
        c.scratch[:] = 0
        for i in range(shape[0]):
            c.scratch[i] = signal * draws[i]
        add_outer(weights, shape, c.scratch, pre)
