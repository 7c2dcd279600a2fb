"""Oja (1982), "Simplified neuron model as a principal component analyzer", J Math Biol 15, 267."""

from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class Oja(Learner):
    """Hebbian growth with a decay that keeps the weights' norm at 1.

    The neuron ends as the first principal component of its input.

    Args:
        rate: The learning rate. A list is a scan.
    """

    differentiable = "loss"

    def __init__(self, rate: float | list[float] = 1e-3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("output", 1)
        network.add_weight("weight", (1, channels), sd=0.1, post="output")

    def respond(self, now: Moment, before: Activity) -> Activity:
        return {"output": drive(self.weight, now.stimulus)}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        post = activity["output"]
        hebbian = outer(post, now.stimulus)
        decay = post[..., None] ** 2 * self.weight
        return {"weight": self.rate * (hebbian - decay)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        rebuilt = drive(self.weight.mT, activity["output"])
        return {"loss": (now.stimulus - rebuilt).square().mean(1)}
