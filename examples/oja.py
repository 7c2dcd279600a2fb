from typing import Any

from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer


class Oja(Learner):
    """Hebbian learning that finds the first principal component (Oja, 1982)."""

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
        forgetting = post.unsqueeze(-1) ** 2 * self.weight
        return {"weight": self.rate * (outer(post, now.stimulus) - forgetting)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        error = now.stimulus - activity["output"] * self.weight[:, 0]
        return {"loss": error.square().mean(1)}
