"""The decision circuit. Equation numbers are the thesis's."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import InputError, check_range
from impression_native.noise import Noise
from lit_models.blueprint import Blueprint
from lit_models.decision.observer import TRACES, ChoiceObserver
from lit_models.learner import FamilyLearner
from lit_models.rule import Activity, Moment, drive

_SIZES = {"hierarchical": (30, 60), "parallel": (30, 30), "single": (60,)}


class DecisionCircuit(FamilyLearner):
    """Recurrent tanh neurons, whose linear readout makes a choice where it first passes a bound.

    Args:
        architecture: In `hierarchical`, P1 takes the input and feeds P2, which gives the output. In
            `parallel`, P1 and P2 each do both, and do not touch. `single` has only P1.
        sizes: The neurons in each population. By default 30 and 60, 30 and 30, or 60.
        rate: The learning rate. A list is a scan.
        noise: The standard deviation of the noise in each neuron's current.
        bound: How far the output must get from zero for a decision.
        connection_probability: The share of connections from P1 to P2 that exist.
        recurrent_gain: The starting recurrent weights' standard deviation, times √fan-in.
        input_sd: The starting input weights' standard deviation.
        readout_sd: The starting readout's standard deviation.
    """

    differentiable = "loss"
    rate: Tensor
    recurrent: Tensor
    input: Tensor
    readout: Tensor
    wiring: Tensor

    def __init__(
        self,
        architecture: Literal["hierarchical", "parallel", "single"] = "hierarchical",
        sizes: Sequence[int] | None = None,
        rate: float | list[float] = 5e-5,
        noise: float = 0.01,
        bound: float = 0.4,
        connection_probability: float = 0.3,
        recurrent_gain: float = 0.3,
        input_sd: float = 0.3,
        readout_sd: float = 0.065,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        sizes = _SIZES[architecture] if sizes is None else sizes
        check_range("model.sizes", sizes, least=1, most=100_000)
        if len(sizes) != (count := len(_SIZES[architecture])):
            raise InputError(
                f"--model.sizes is {list(sizes)}.\nThe {architecture} architecture takes {count}."
            )
        check_range("model.noise", noise, least=0, most=1e6)
        check_range("model.bound", bound, above=0, most=1e6)
        check_range("model.connection_probability", connection_probability, above=0, most=1)
        starts = {"recurrent_gain": recurrent_gain, "input_sd": input_sd, "readout_sd": readout_sd}
        for name, value in starts.items():
            check_range(f"model.{name}", value, least=0, most=1e6)
        self.architecture = architecture
        self.sizes = {f"P{number}": size for number, size in enumerate(sizes, 1)}
        self.neurons = sum(sizes)
        self.noise, self.bound = noise, bound
        self.connection_probability = connection_probability
        self.recurrent_gain, self.input_sd, self.readout_sd = starts.values()
        self.add_rate("rate", rate)
        self.fixed_on_resume |= {"architecture", "sizes", "connection_probability", *starts}

    def resized(self, factor: float) -> dict[str, Any]:
        return {"sizes": [math.ceil(factor * size) for size in self.sizes.values()]}

    def build(self, network: Blueprint, channels: int) -> None:
        every, n = tuple(self.sizes), self.neurons
        for name, size in self.sizes.items():
            network.add_population(name, size, noisy=True)
        network.add_weight("recurrent", (n, n), sd=self.recurrent_gain, post=every, pre=every)
        network.add_weight("input", (n, channels), sd=self.input_sd, post=every)
        network.add_weight("readout", (1, n), sd=self.readout_sd, pre=every)
        network.add_weight("wiring", (n, n), self._draw_wiring)
        network.add_state("choice", (1,))
        network.add_state("decision_time", (1,))
        network.add_target("coherence")
        network.add_target("direction")

    def _draw_wiring(self, noise: Noise) -> np.ndarray:
        second = np.arange(self.neurons) >= self.sizes["P1"]
        wiring = second[:, None] == second
        if self.architecture == "hierarchical":
            drawn = noise.uniform(0, self.neurons, self.neurons) < self.connection_probability
            wiring |= drawn & second[:, None]
        return wiring

    def finish_weights(self) -> None:
        first = (torch.arange(self.neurons) < self.sizes["P1"]).float()
        staged = self.architecture == "hierarchical"
        listens, speaks = (first, 1 - first) if staged else (torch.ones_like(first),) * 2
        self.register_buffer("listens", listens[None, :, None].contiguous(), persistent=False)
        self.register_buffer("speaks", speaks[None, None].contiguous(), persistent=False)
        self.recurrent.div_(self.wiring.sum(2, keepdim=True).sqrt())
        for name, exists in self.connections.items():
            self.weights[name].mul_(exists)

    @property
    def connections(self) -> dict[str, Tensor]:
        """1 where a synapse exists. The others stay at zero."""
        listens, speaks = self.get_buffer("listens"), self.get_buffer("speaks")
        return {"recurrent": self.wiring, "input": listens, "readout": speaks}

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 6.3-6.4 and 6.7-6.8."""
        earlier = torch.cat([before[name] for name in self.sizes], 1)
        noise = torch.cat([now.noise[name] for name in self.sizes], 1)
        current = drive(self.recurrent, earlier) + drive(self.input, now.stimulus)
        firing = (current + self.noise * noise).tanh().split(list(self.sizes.values()), 1)
        activity = {k: now.silence(k, part) for k, part in zip(self.sizes, firing, strict=True)}
        rates = torch.cat(list(activity.values()), 1)
        output = drive(self.readout, rates)
        undecided = before["choice"] == 0
        return activity | {
            "earlier": earlier,
            "rates": rates,
            "output": output,
            "choice": before["choice"] + undecided * (output.abs() > self.bound) * output.sign(),
            "decision_time": before["decision_time"] + undecided,
        }

    def loss(self, now: Moment, output: Tensor) -> Tensor:
        raise NotImplementedError

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        measures = {name: activity[name] for name in TRACES}
        measures["loss"] = self.loss(now, activity["output"])
        return {name: value[:, 0] for name, value in measures.items()}

    def make_observer(self) -> ChoiceObserver:
        return ChoiceObserver(self.engine, self.block)

    def block(self, population: str) -> Tensor:
        """[replicas, neurons, neurons]: the weights within a population."""
        where = slice(self.sizes["P1"]) if population == "P1" else slice(self.sizes["P1"], None)
        return self.recurrent[:, where, where]
