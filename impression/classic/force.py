"""Sussillo and Abbott (2009), "Generating coherent patterns of activity from chaotic neural
networks", Neuron 63, 544."""

from typing import Any

import numpy as np
from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer

MEMBRANE_MS = 10.0


class FORCE(Learner):
    """Recursive least squares trains a readout, whose feedback tames a chaotic network.

    Args:
        neurons: The size of the network.
        gain: The strength of its fixed random weights. Above 1 it is chaotic.
        rate: The share of the least-squares step that is taken. A list is a scan.
    """

    differentiable = "loss"

    def __init__(
        self, neurons: int = 200, gain: float = 1.5, rate: float | list[float] = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.gain = gain
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        n = self.neurons
        network.add_population("rates", n)
        network.add_population("output", 1)
        network.add_state("current", n)
        network.add_target("waveform")
        network.add_weight("input", (n, channels), sd=1, post="rates")
        network.add_weight("recurrent", (n, n), sd=self.gain / n**0.5, post="rates", pre="rates")
        network.add_weight("feedback", (n, 1), sd=1, post="rates", pre="output")
        network.add_weight("readout", (1, n), post="output", pre="rates")
        # A running estimate of the inverse of the rates' correlation matrix.
        network.add_weight("inverse", (n, n), np.eye(n), auxiliary=True, post="rates", pre="rates")

    def respond(self, now: Moment, before: Activity) -> Activity:
        recurrent = drive(self.recurrent, before["rates"])
        feedback = drive(self.feedback, before["output"])
        total = recurrent + feedback + drive(self.input, now.stimulus)
        current = before["current"].lerp(total, self.step_ms / MEMBRANE_MS)
        rates = now.silence("rates", current.tanh())
        output = drive(self.readout, rates)
        return {"current": current, "rates": rates, "output": output}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        rates = activity["rates"]
        direction = drive(self.inverse, rates)
        kalman_gain = direction / (1 + (direction * rates).sum(1, keepdim=True))
        error = now.targets["waveform"] - activity["output"]
        return {
            "readout": outer(self.rate * error, kalman_gain),
            "inverse": outer(-kalman_gain, direction),
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        error = now.targets["waveform"] - activity["output"]
        return {"loss": error.square().mean(1)}
