"""Bellec et al. (2020), "A solution to the learning dilemma for recurrent networks of spiking
neurons", Nat Commun 11, 3625: random e-prop, applied in every timestep."""

import math
from typing import Any

import torch
from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer

MEMBRANE_MS = READOUT_MS = 20.0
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
        n, sources = self.neurons, self.neurons + channels
        for name, size in ("spikes", n), ("input", channels), ("error", 1):
            network.add_population(name, size)
        for name, size in ("voltage", n), ("filtered", n), ("pre", sources):
            network.add_state(name, size)
        network.add_state("eligible", (n, sources))
        network.add_target("waveform")
        network.add_weight("weight", (n, sources), sd=0.1, post="spikes", pre=("spikes", "input"))
        network.add_weight("readout", (1, n), post="error", pre="spikes")
        network.add_weight("feedback", (n, 1), sd=1, post="spikes", pre="error")

    def respond(self, now: Moment, before: Activity) -> Activity:
        leak, kept = (math.exp(-self.step_ms / ms) for ms in (MEMBRANE_MS, READOUT_MS))
        arrived = torch.cat([before["spikes"], seen := now.silence("input", now.stimulus)], 1)
        v = leak * before["voltage"] + drive(self.weight, arrived) - before["spikes"]
        spikes, slope = now.silence("spikes", (v > 1).float()), 0.3 * (1 - (v - 1).abs()).relu()
        pre, filtered = leak * before["pre"] + arrived, kept * before["filtered"] + spikes
        eligible = kept * before["eligible"] + outer((1 - kept) * slope, pre)
        error = now.silence("error", now.targets["waveform"] - drive(self.readout, filtered))
        traces = {"pre": pre, "filtered": filtered, "eligible": eligible}
        return {"input": seen, "voltage": v, "spikes": spikes, "error": error} | traces

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        signal = self.rate * drive(self.feedback, error := activity["error"])
        readout = outer(READOUT_RATE / self.neurons * error, activity["filtered"])
        return {"weight": signal[..., None] * activity["eligible"], "readout": readout}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": activity["error"].square().mean(1)}
