"""Rao and Ballard (1999), "Predictive coding in the visual cortex", Nat Neurosci 2, 79."""

from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class PredictiveCoding(Learner):
    """Causes predict the input, and the errors of that prediction correct the causes.

    The paper sends the errors up through the transposed weights. Here they have weights of their
    own, which the same Hebbian term and decay turn into that transpose.

    Args:
        neurons: The number of causes.
        rate: The learning rate. A list is a scan.
        iterations: How often the causes are corrected in each timestep.
        speed: The size of each correction.
        decay: The pull of the causes and of the weights toward zero.
    """

    differentiable = "loss"

    def __init__(
        self,
        neurons: int = 4,
        rate: float | list[float] = 0.003,
        iterations: int = 4,
        speed: float = 0.2,
        decay: float = 0.01,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.iterations = iterations
        self.speed = speed
        self.decay = decay
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("errors", channels)
        network.add_population("causes", self.neurons)
        network.add_weight("down", (channels, self.neurons), sd=0.01, post="errors", pre="causes")
        network.add_weight("up", (self.neurons, channels), sd=0.05, post="causes", pre="errors")

    def respond(self, now: Moment, before: Activity) -> Activity:
        causes = before["causes"]
        errors = now.silence("errors", now.stimulus - drive(self.down, causes))
        for _ in range(self.iterations):
            causes = causes + self.speed * (drive(self.up, errors) - self.decay * causes)
            causes = now.silence("causes", causes)
            errors = now.silence("errors", now.stimulus - drive(self.down, causes))
        return {"errors": errors, "causes": causes}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        hebbian = outer(activity["errors"], activity["causes"])
        down = hebbian - self.decay * self.down
        up = hebbian.mT - self.decay * self.up
        return {"down": self.rate * down, "up": self.rate * up}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": activity["errors"].square().mean(1)}
