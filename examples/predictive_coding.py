from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class PredictiveCoding(Learner):
    """Causes predict the input, and errors correct the causes (after Rao and Ballard, 1999).

    The two directions have weights of their own. The same Hebbian term and decay make them alike.

    Args:
        neurons: The number of causes.
        rate: The learning rate. A list is a scan.
        speed: The share of its drive that a cause follows in one timestep.
        decay: The leak of the causes, and the decay of the weights.
    """

    differentiable = "loss"

    def __init__(
        self,
        neurons: int = 6,
        rate: float | list[float] = 0.003,
        speed: float = 0.3,
        decay: float = 0.02,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons, self.speed, self.decay = neurons, speed, decay
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("errors", channels)
        network.add_population("causes", self.neurons)
        network.add_weight("down", (channels, self.neurons), sd=0.01, post="errors", pre="causes")
        network.add_weight("up", (self.neurons, channels), sd=0.05, post="causes", pre="errors")

    def respond(self, now: Moment, before: Activity) -> Activity:
        earlier = before["causes"]
        errors = now.silence("errors", now.stimulus - drive(self.down, earlier))
        causes = earlier + self.speed * (drive(self.up, errors) - self.decay * earlier)
        return {"errors": errors, "causes": causes, "earlier": earlier}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        hebbian = outer(activity["errors"], activity["earlier"])
        return {
            "down": self.rate * (hebbian - self.decay * self.down),
            "up": self.rate * (hebbian.mT - self.decay * self.up),
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": activity["errors"].square().mean(1)}
