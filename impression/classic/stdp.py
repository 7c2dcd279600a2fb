"""Song, Miller and Abbott (2000), "Competitive Hebbian learning through spike-timing-dependent
synaptic plasticity", Nat Neurosci 3, 919, without its inhibitory inputs."""

import math
from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

MEMBRANE_MS, SYNAPSE_MS, WINDOW_MS = 10.0, 5.0, 20.0
RESET, THRESHOLD, REVERSAL = 14.0, 20.0, 74.0  # In mV above a rest of -74.
MOST, DEPRESSION = 0.01, 1.05


class STDP(Learner):
    """An input spike before the neuron's strengthens its synapse, and one after weakens it.

    The inputs compete, and their weights end near zero or near the bound.

    Args:
        inputs: How many Poisson neurons fire at the rate of each channel, which is in Hz.
        rate: What a pair of simultaneous spikes adds, as a share of the bound. A list is a scan.
    """

    uniform_noise = True

    def __init__(self, inputs: int = 1000, rate: float | list[float] = 0.01, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.inputs = inputs
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("input", size := channels * self.inputs, noisy=True)
        network.add_population("output", 1)
        network.add_weight(
            "weight",
            (1, size),
            lambda noise: MOST * noise.uniform(0, 1, size),
            post="output",
            pre="input",
        )
        for name, shape in ("voltage", 1), ("conductance", 1), ("post", 1), ("pre", size):
            network.add_state(name, shape)

    def respond(self, now: Moment, before: Activity) -> Activity:
        v, g, dt = before["voltage"], before["conductance"], self.step_ms
        chance = (now.stimulus * (dt / 1000)).repeat_interleave(self.inputs, 1)
        arrived = now.silence("input", (now.noise["input"] < chance).float())
        v = v + dt / MEMBRANE_MS * (g * (REVERSAL - v) - v)
        fired, kept = now.silence("output", (v > THRESHOLD).float()), math.exp(-dt / WINDOW_MS)
        g = (1 - dt / SYNAPSE_MS) * g + drive(self.weight, arrived)
        traces = {"pre": kept * before["pre"] + arrived, "post": kept * before["post"] + fired}
        v = v + fired * (RESET - v)
        return {"input": arrived, "output": fired, "voltage": v, "conductance": g} | traces

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        step, fired = MOST * self.rate, activity["output"]
        weakened = outer(step * DEPRESSION * (activity["post"] - fired), activity["input"])
        return {
            "weight": within(self.weight, outer(step * fired, activity["pre"]) - weakened, 0, MOST)
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"rate_hz": activity["output"][:, 0] * (1000 / self.step_ms)}
