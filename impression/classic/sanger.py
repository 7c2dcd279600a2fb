"""Sanger (1989), "Optimal unsupervised learning in a single-layer linear feedforward neural
network", Neural Networks 2, 459."""

from typing import Any

import torch
from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class Sanger(Learner):
    """Oja's rule on what the neurons before have left unexplained.

    The neurons end as the principal components, in order.

    Args:
        neurons: The number of components.
        rate: The learning rate at first. A list is a scan.
        halving_steps: The timestep by which the rate has halved. It falls as 1 / time.
    """

    differentiable = "loss"

    def __init__(
        self,
        neurons: int = 3,
        rate: float | list[float] = 2e-3,
        halving_steps: int = 100_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.halving_steps = halving_steps
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("output", self.neurons)
        network.add_weight("weight", (self.neurons, channels), sd=0.1, post="output")

    def respond(self, now: Moment, before: Activity) -> Activity:
        return {"output": drive(self.weight, now.stimulus)}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        post = activity["output"]
        rate = self.rate / (1 + now.timestep / self.halving_steps)
        explained = torch.tril(outer(post, post)) @ self.weight
        hebbian = outer(post, now.stimulus)
        return {"weight": rate * (hebbian - explained)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        rebuilt = drive(self.weight.mT, activity["output"])
        return {"loss": (now.stimulus - rebuilt).square().mean(1)}
