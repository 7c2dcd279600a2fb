"""Bienenstock, Cooper and Munro (1982), "Theory for the development of neuron selectivity",
J Neurosci 2, 32, with the threshold of Intrator and Cooper (1992)."""

from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class BCM(Learner):
    """Activity above a sliding threshold strengthens synapses, and activity below it weakens them.

    Each neuron ends up answering one of the patterns, and none of the others.

    Args:
        neurons: How many. They learn independently.
        rate: The learning rate. A list is a scan.
        threshold_rate: How fast the threshold follows the squared activity. It must be the faster.
    """

    differentiable = "loss"

    def __init__(
        self,
        neurons: int = 6,
        rate: float | list[float] = 5e-5,
        threshold_rate: float | list[float] = 3e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.add_rate("rate", rate)
        self.add_rate("threshold_rate", threshold_rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("output", self.neurons)
        network.add_weight("weight", (self.neurons, channels), sd=0.3, post="output")
        network.add_weight("threshold", self.neurons, post="output", auxiliary=True)

    def respond(self, now: Moment, before: Activity) -> Activity:
        return {"output": drive(self.weight, now.stimulus)}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        post = activity["output"]
        return {
            "weight": self.rate * outer(post * (post - self.threshold), now.stimulus),
            "threshold": self.threshold_rate * (post**2 - self.threshold),
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        post = activity["output"]
        # The mean of this is the objective of Intrator and Cooper.
        loss = self.threshold * post**2 / 2 - post**3 / 3 - self.threshold**2 / 4
        return {"loss": loss.mean(1)}
