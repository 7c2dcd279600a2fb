"""Florian (2007), "Reinforcement learning through modulation of spike-timing-dependent synaptic
plasticity", Neural Comput 19, 1468."""

import math
from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

MEMBRANE_MS = 20.0
WINDOW_MS = 20.0
ELIGIBILITY_MS = 25.0
THRESHOLD = 16.0  # In mV above rest.
MAX_WEIGHT = 1.2  # In mV.


class RewardSTDP(Learner):
    """Spike timing only makes a synapse eligible. A reward then turns that into a change.

    Each spike earns +1 during pattern 0 and -1 during any other, so the neuron learns to prefer
    that pattern. The channels are the rates of Poisson inputs, in Hz.

    Args:
        rate: The learning rate, in mV. A list is a scan.
    """

    uniform_noise = True

    def __init__(self, rate: float | list[float] = 0.003, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("input", channels, noisy=True)
        network.add_population("output", 1)
        network.add_weight("weight", (1, channels), 60 / channels, post="output", pre="input")
        network.add_target("pattern")
        network.add_state("voltage", 1)
        network.add_state("post", 1)
        network.add_state("pre", channels)
        network.add_state("eligible", (1, channels))

    def respond(self, now: Moment, before: Activity) -> Activity:
        leak = math.exp(-self.step_ms / MEMBRANE_MS)
        trace_decay = math.exp(-self.step_ms / WINDOW_MS)
        eligibility_decay = math.exp(-self.step_ms / ELIGIBILITY_MS)

        spike_chance = now.stimulus * (self.step_ms / 1000)
        arrived = now.silence("input", (now.noise["input"] < spike_chance).float())
        voltage = leak * before["voltage"] + drive(self.weight, arrived)
        fired = now.silence("output", (voltage > THRESHOLD).float())

        # Spikes in the same timestep count as input before output, so `fired` joins its trace last.
        pre_trace = trace_decay * before["pre"] + arrived
        post_trace = trace_decay * before["post"]
        potentiation = outer(fired, pre_trace)
        depression = outer(post_trace, arrived)
        eligibility = eligibility_decay * before["eligible"] + potentiation - depression

        reward_per_spike = 2 * (now.targets["pattern"] == 0) - 1
        reward = now.broadcast("reward", fired * reward_per_spike)
        return {
            "input": arrived,
            "output": fired,
            "voltage": voltage * (1 - fired),
            "pre": pre_trace,
            "post": post_trace + fired,
            "eligible": eligibility,
            "reward": reward,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        change = (self.rate * activity["reward"])[..., None] * activity["eligible"]
        return {"weight": within(self.weight, change, 0, MAX_WEIGHT)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": -activity["reward"][:, 0] * (1000 / self.step_ms)}  # Per second.
