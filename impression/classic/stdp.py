"""Song, Miller and Abbott (2000), "Competitive Hebbian learning through spike-timing-dependent
synaptic plasticity", Nat Neurosci 3, 919, without its inhibitory inputs."""

import math
from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

MEMBRANE_MS = 10.0
SYNAPSE_MS = 5.0
WINDOW_MS = 20.0

# In mV above a rest of -74.
RESET = 14.0
THRESHOLD = 20.0
REVERSAL = 74.0

MAX_WEIGHT = 0.01  # As a share of the leak conductance.
DEPRESSION_RATIO = 1.05  # How much more a pair of spikes weakens than it strengthens.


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
        size = channels * self.inputs
        network.add_population("input", size, noisy=True)
        network.add_population("output", 1)
        network.add_weight(
            "weight",
            (1, size),
            lambda noise: MAX_WEIGHT * noise.uniform(0, 1, size),
            post="output",
            pre="input",
        )
        network.add_state("voltage", 1)
        network.add_state("conductance", 1)
        network.add_state("post", 1)
        network.add_state("pre", size)

    def respond(self, now: Moment, before: Activity) -> Activity:
        dt = self.step_ms
        trace_decay = math.exp(-dt / WINDOW_MS)

        spike_chance = (now.stimulus * (dt / 1000)).repeat_interleave(self.inputs, 1)
        arrived = now.silence("input", (now.noise["input"] < spike_chance).float())

        voltage = before["voltage"]
        synaptic_current = before["conductance"] * (REVERSAL - voltage)
        voltage = voltage + dt / MEMBRANE_MS * (synaptic_current - voltage)
        fired = now.silence("output", (voltage > THRESHOLD).float())
        voltage = voltage + fired * (RESET - voltage)
        conductance = (1 - dt / SYNAPSE_MS) * before["conductance"] + drive(self.weight, arrived)

        pre_trace = trace_decay * before["pre"] + arrived
        post_trace = trace_decay * before["post"] + fired
        return {
            "input": arrived,
            "output": fired,
            "voltage": voltage,
            "conductance": conductance,
            "pre": pre_trace,
            "post": post_trace,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        amplitude = MAX_WEIGHT * self.rate
        fired = activity["output"]
        # Spikes in the same timestep count as input before output, so they do not depress.
        earlier_post = activity["post"] - fired
        potentiation = outer(amplitude * fired, activity["pre"])
        depression = outer(amplitude * DEPRESSION_RATIO * earlier_post, activity["input"])
        return {"weight": within(self.weight, potentiation - depression, 0, MAX_WEIGHT)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"rate_hz": activity["output"][:, 0] * (1000 / self.step_ms)}
