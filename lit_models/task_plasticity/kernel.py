"""The rule of `module.py`, compiled for a CPU.

The recurrent weights, the input weights and the biases are one matrix, which multiplies the rates,
the stimulus and a 1 end to end.
"""

import math
from typing import NamedTuple

import numpy as np

from datamodules.primitives.functions import clip, expm1, log
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import Supply, row_start
from datamodules.primitives.products import add_compensated, copy, dot, drive, strip, zeros
from datamodules.primitives.simd import LANES, item, load, muladd, store, tail
from lit_models.backends import Job
from lit_models.workspace import Workspace, joined

LEAST_RATE, MOST_RATE = 0.001, 100.0
GAIN, LEAST_CHANCE = 100.0, 1e-4
"""The classifier's gain, and how near to 0 or 1 a chance counts in the reward."""


class Options(NamedTuple):
    classifies: bool
    noise: float
    dt: float
    sharpness: float
    mean_rate: float
    settling_steps: int


class Network(NamedTuple):
    shape: tuple[int, int]
    weights: np.ndarray
    residues: np.ndarray
    means: np.ndarray
    readout: np.ndarray
    """[outputs, padded neurons]."""
    readout_residue: np.ndarray
    shrinking: np.ndarray
    """Minus the rate times the decay, for each presynaptic value."""
    rate: float
    readout_rate: float
    readout_decay: float
    alive: np.ndarray
    rates: np.ndarray
    pre: np.ndarray
    current: np.ndarray
    noise: Supply


def run(options: Options, decays: dict[str, float], job: Job) -> dict[str, np.ndarray]:
    w, steps, (outputs, n) = job.weights, len(job.stimulus), job.weights["readout"].shape
    decay = np.repeat(list(decays.values()), [w[name].shape[1] for name in decays])
    loss, output = np.empty(steps, np.float32), np.empty((steps, outputs), np.float32)
    recorded = job.room_to_record({"network": n})
    with Workspace() as space:
        network = Network(
            (n, len(decay)),
            weights=space.matrix(*(w[name] for name in decays)),
            residues=space.matrix(*(w[f"{name}_residue"] for name in decays)),
            means=space.matrix(*(w[f"{name}_mean"] for name in decays)),
            readout=space.rows(w["readout"]),
            readout_residue=space.rows(w["readout_residue"]),
            shrinking=joined(-job.rates["rate"] * decay),
            rate=job.rates["rate"],
            readout_rate=job.rates["readout_rate"],
            readout_decay=float(decays["recurrent"]),
            alive=joined(job.alive["network"]),
            rates=space.vector(job.state["network"]),
            pre=joined(np.ones(len(decay)), extra=1),
            current=zeros(n),
            noise=Supply.of(job.noise, n),
        )
        target = job.targets["angle" if options.classifies else "position"]
        stream = job.start, job.stimulus, job.resets, target
        _run(network, options, stream, job.learning, loss, output, recorded)
    return {"loss": loss, "output": output} | job.recorded({"network": n}, recorded)


@kernel
def _run(
    c: Network,
    o: Options,
    stream: tuple[int, np.ndarray, np.ndarray, np.ndarray],
    learning: bool,
    loss: np.ndarray,
    output: np.ndarray,
    recorded: np.ndarray,
) -> None:
    (start, stimulus, resets, target), n = stream, c.shape[0]
    for step in range(len(stimulus)):
        if resets[step]:
            c.rates[:] = 0
        copy(c.rates, c.pre, n)
        copy(stimulus[step], tail(c.pre, n), stimulus.shape[1])
        _move(c, o, tail(c.noise.draws, row_start(c.noise, start + step)))
        on, reward = start + step >= o.settling_steps, 0.0
        for k in range(len(c.readout)):
            value = dot(c.readout[k], c.rates, n)
            if o.classifies:
                value, positive = 1 / (1 + math.exp(-GAIN * value)), target[step, 0] > 0
                chance = value if positive else 1 - value
                reward = math.log(min(max(chance, LEAST_CHANCE), 1 - LEAST_CHANCE))
                slope = GAIN * (positive - value)
            else:
                slope = 2 * (target[step, k] - value)
                reward -= slope * slope / 4
            output[step, k] = value
            if learning and on:
                _learn_readout(c, k, slope)
        loss[step] = -reward
        if learning:
            _learn(c, o, reward, on)
        if len(recorded):
            copy(c.rates, recorded[step], n)


@inlined
def _move(c: Network, o: Options, draws: np.ndarray) -> None:
    drive(c.weights, c.shape, c.pre, c.current)
    for i in range(0, c.shape[0], LANES):
        rates = load(c.rates, i)
        held = clip(rates, LEAST_RATE, MOST_RATE)
        inverse = muladd(log(0.0 - expm1(held * -o.sharpness)), 1 / o.sharpness, held)
        moved = muladd(load(c.current, i) - inverse, o.dt, rates)
        moved = muladd(load(draws, i), o.noise * math.sqrt(o.dt), moved)
        store(c.rates, i, clip(moved, LEAST_RATE, MOST_RATE) * load(c.alive, i))


@inlined
def _learn_readout(c: Network, k: int, slope: float) -> None:
    for i in range(0, c.shape[0], LANES):
        gradient = muladd(load(c.rates, i), slope, load(c.readout[k], i) * -c.readout_decay)
        add_compensated(c.readout[k], c.readout_residue[k], i, gradient * c.readout_rate)


@inlined
def _learn(c: Network, o: Options, reward: float, on: bool) -> None:
    copy(c.rates, c.pre, c.shape[0])
    signal = c.rate * reward * (1 - o.mean_rate)
    for i in range(0, c.shape[0], LANES):
        at, stride = strip(c.shape, i)
        rates = load(c.rates, i)
        for j in range(c.shape[1]):
            mean = load(c.means, at)
            surplus = muladd(rates, item(c.pre, j), 0.0 - mean)
            store(c.means, at, muladd(surplus, o.mean_rate, mean))
            if on:
                change = muladd(surplus, signal, load(c.weights, at) * item(c.shrinking, j))
                add_compensated(c.weights, c.residues, at, change)
            at += stride
