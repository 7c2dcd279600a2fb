"""Florian (2007), "Reinforcement learning through modulation of spike-timing-dependent synaptic
plasticity", Neural Comput 19, 1468."""

import math
from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

MEMBRANE_MS, WINDOW_MS, ELIGIBILITY_MS = 20.0, 20.0, 25.0
THRESHOLD, MOST = 16.0, 1.2  # In mV above rest.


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
        for name, shape in (
            ("voltage", 1),
            ("post", 1),
            ("pre", channels),
            ("eligible", (1, channels)),
        ):
            network.add_state(name, shape)

    def respond(self, now: Moment, before: Activity) -> Activity:
        leak, kept, lasting = (
            math.exp(-self.step_ms / ms) for ms in (MEMBRANE_MS, WINDOW_MS, ELIGIBILITY_MS)
        )
        arrived = (now.noise["input"] < now.stimulus * (self.step_ms / 1000)).float()
        v = leak * before["voltage"] + drive(self.weight, arrived := now.silence("input", arrived))
        fired = now.silence("output", (v > THRESHOLD).float())
        pre, post = kept * before["pre"] + arrived, kept * before["post"]
        eligible = lasting * before["eligible"] + outer(fired, pre) - outer(post, arrived)
        reward = now.broadcast("reward", fired * (2 * (now.targets["pattern"] == 0) - 1))
        traces = {"pre": pre, "post": post + fired, "eligible": eligible, "reward": reward}
        return {"input": arrived, "output": fired, "voltage": v * (1 - fired)} | traces

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        change = (self.rate * activity["reward"])[..., None] * activity["eligible"]
        return {"weight": within(self.weight, change, 0, MOST)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": -activity["reward"][:, 0] * (1000 / self.step_ms)}  # Per second.
