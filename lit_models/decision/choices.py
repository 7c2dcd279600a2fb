"""A circuit's decisions on many trials at once, without plasticity.

A trial is dropped at its decision, so this is several times as fast as running the stream.
"""

from typing import NamedTuple

import numpy as np

from impression_native.noise import Noise
from lit_models.decision.module import DecisionCircuit


class Choices(NamedTuple):
    right: np.ndarray
    time: np.ndarray
    missed: np.ndarray
    """Whether the trial ended before the output reached the bound."""


def decide(
    circuit: DecisionCircuit, replica: int, evidence: np.ndarray, alive: np.ndarray, noise: Noise
) -> Choices:
    """`evidence` is [trials, timesteps, channels], and `alive` has a boolean for each neuron."""
    recurrent = circuit.recurrent[replica].numpy()[np.ix_(alive, alive)]
    weights = np.hstack([recurrent, circuit.input[replica].numpy()[alive]]).T
    readout = circuit.readout[replica, 0].numpy()[alive]
    (trials, steps, _), neurons = evidence.shape, len(readout)
    outputs, time = np.zeros(trials, np.float32), np.zeros(trials, int)
    undecided, rates = np.arange(trials), np.zeros((trials, neurons), np.float32)
    for step in range(steps):
        current = np.hstack([rates, evidence[undecided, step]]) @ weights
        current += circuit.noise * noise.normal(step * trials, len(undecided), neurons)
        rates = np.tanh(current, out=current)
        outputs[undecided], time[undecided] = rates @ readout, step + 1
        if (decided := np.abs(outputs[undecided]) > circuit.bound).any():
            undecided, rates = undecided[~decided], rates[~decided]
        if not len(undecided):
            break
    return Choices(outputs > 0, time, np.abs(outputs) <= circuit.bound)
