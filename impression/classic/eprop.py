"""Bellec et al. (2020), "A solution to the learning dilemma for recurrent networks of spiking
neurons", Nat Commun 11, 3625: random e-prop, applied in every timestep."""

import math
from typing import Any

import torch
from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer

MEMBRANE_MS = 20.0
READOUT_MS = 20.0
DAMPENING = 0.3  # The height of the pseudo-derivative, which stands in for a spike's slope.
READOUT_RATE = 0.06  # Shared among the neurons.


class EProp(Learner):
    """Each synapse's eligibility trace, times an error that reaches its neuron by random weights.

    Args:
        neurons: How many leaky integrate-and-fire neurons. Their threshold is 1.
        rate: The learning rate of the input and recurrent weights. A list is a scan.
    """

    def __init__(self, neurons: int = 60, rate: float | list[float] = 5e-4, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        n = self.neurons
        sources = n + channels
        network.add_population("spikes", n)
        network.add_population("input", channels)
        network.add_population("error", 1)
        network.add_state("voltage", n)
        network.add_state("filtered", n)
        network.add_state("pre", sources)
        network.add_state("eligible", (n, sources))
        network.add_target("waveform")
        network.add_weight("weight", (n, sources), sd=0.1, post="spikes", pre=("spikes", "input"))
        network.add_weight("readout", (1, n), post="error", pre="spikes")
        network.add_weight("feedback", (n, 1), sd=1, post="spikes", pre="error")

    def respond(self, now: Moment, before: Activity) -> Activity:
        leak = math.exp(-self.step_ms / MEMBRANE_MS)
        readout_decay = math.exp(-self.step_ms / READOUT_MS)

        stimulus = now.silence("input", now.stimulus)
        arrived = torch.cat([before["spikes"], stimulus], 1)
        voltage = leak * before["voltage"] + drive(self.weight, arrived) - before["spikes"]
        spikes = now.silence("spikes", (voltage > 1).float())

        pseudo_derivative = DAMPENING * (1 - (voltage - 1).abs()).relu()
        pre_trace = leak * before["pre"] + arrived
        filtered_spikes = readout_decay * before["filtered"] + spikes
        coincidence = outer((1 - readout_decay) * pseudo_derivative, pre_trace)
        eligibility = readout_decay * before["eligible"] + coincidence

        output = drive(self.readout, filtered_spikes)
        error = now.silence("error", now.targets["waveform"] - output)
        return {
            "input": stimulus,
            "voltage": voltage,
            "spikes": spikes,
            "error": error,
            "pre": pre_trace,
            "filtered": filtered_spikes,
            "eligible": eligibility,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        error = activity["error"]
        learning_signal = self.rate * drive(self.feedback, error)
        return {
            "weight": learning_signal[..., None] * activity["eligible"],
            "readout": outer(READOUT_RATE / self.neurons * error, activity["filtered"]),
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": activity["error"].square().mean(1)}
