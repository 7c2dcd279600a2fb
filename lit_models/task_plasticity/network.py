"""The stochastic network's options and starting weights."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from datamodules.errors import check_range
from impression_native.noise import Noise
from lit_models.blueprint import Blueprint, uniform
from lit_models.learner import FamilyLearner

LEAST_RATE, MOST_RATE = 0.001, 100.0
GAIN, LEAST_CHANCE = 100.0, 1e-4
"""The classifier's gain, and how near to 0 or 1 a chance counts in the reward."""


class TaskOptions(NamedTuple):
    classifies: bool
    noise: float
    dt: float
    sharpness: float
    mean_rate: float
    settling_steps: int


class TaskNetwork(FamilyLearner):
    """Noisy neurons with symmetric connections, and a Hebbian rule that a reward modulates.

    Args:
        task: `estimation` reads out the angle's position on the circle; `classification` its sign.
        neurons: The size of the network.
        rate: The learning rate η in one timestep. A list is a scan.
        readout_rate: The readout's.
        recurrent_decay: The cost λ of the recurrent weights, and of the readout.
        input_decay: That of the input weights.
        bias_decay: That of the biases.
        initial_bias: Where the biases start.
        noise: The strength σ of each neuron's Brownian noise.
        dt: The timestep, in units of the neurons' time constant.
        sharpness: That of the softplus response function.
        mean_rate: How fast the running means of coactivity follow it.
        settling_steps: How long plasticity waits for those means at the start of a run.
    """

    rate: Tensor
    readout_rate: Tensor
    recurrent: Tensor
    input: Tensor
    bias: Tensor
    readout: Tensor

    def __init__(
        self,
        task: Literal["estimation", "classification"] = "estimation",
        neurons: int = 40,
        rate: float | list[float] = 5e-6,
        readout_rate: float | list[float] = 5e-6,
        recurrent_decay: float = 8e-4,
        input_decay: float = 4.8e-3,
        bias_decay: float = 4.8e-3,
        initial_bias: float = 0.0,
        noise: float = 0.2,
        dt: float = 0.01,
        sharpness: float = 30.0,
        mean_rate: float = 0.0015,
        settling_steps: int = 4_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.neurons", neurons, least=1, most=10**6)
        self.decays = {"recurrent": recurrent_decay, "input": input_decay, "bias": bias_decay}
        for name, decay in self.decays.items():
            check_range(f"model.{name}_decay", decay, least=0, most=1e6)
        check_range("model.initial_bias", initial_bias, least=-MOST_RATE, most=MOST_RATE)
        check_range("model.noise", noise, least=0, most=MOST_RATE)
        check_range("model.dt", dt, above=0, most=1)
        check_range("model.sharpness", sharpness, least=0.01, most=1e4)
        check_range("model.mean_rate", mean_rate, above=0, most=1)
        check_range("model.settling_steps", settling_steps, least=0, most=10**12)
        self.neurons, self.initial_bias = neurons, initial_bias
        self.options = TaskOptions(
            task == "classification",
            float(noise),
            float(dt),
            float(sharpness),
            float(mean_rate),
            settling_steps,
        )
        self.add_rate("rate", rate)
        self.add_rate("readout_rate", readout_rate)
        self.fixed_on_resume |= {"task", "neurons", "initial_bias"}

    def build(self, network: Blueprint, channels: int) -> None:
        n, outputs = self.neurons, 1 if self.options.classifies else 2
        network.add_population("network", n, noisy=True)
        for name, shape, start, pre in (
            ("recurrent", (n, n), partial(_symmetric, n), "network"),
            ("input", (n, channels), uniform(0.5 / channels**0.5, (n, channels)), ()),
            ("bias", (n, 1), self.initial_bias, ()),
        ):
            network.add_weight(name, shape, start, post="network", pre=pre, compensated=True)
            network.add_weight(f"{name}_mean", shape, post="network", pre=pre, auxiliary=True)
        shape = outputs, n
        network.add_weight("readout", shape, uniform(1 / n, shape), pre="network", compensated=True)
        for name, size in ("angle", 1), ("position", 2), ("importance", 1):
            network.add_target(name, size)


def _symmetric(neurons: int, noise: Noise) -> np.ndarray:
    weights = uniform(0.3 / neurons**0.5, (neurons, neurons))(noise)
    return np.asarray((weights + weights.T) / 2)
