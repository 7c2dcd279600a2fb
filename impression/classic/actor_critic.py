"""After Barto, Sutton and Anderson (1983), "Neuronlike adaptive elements that can solve difficult
learning control problems", IEEE Trans Syst Man Cybern 13, 834."""

from typing import Any

import torch
from torch import Tensor

from impression import Activity, Blueprint, Changes, InputError, Learner, Moment, drive, outer


class ActorCritic(Learner):
    """A critic learns to predict reward, and the error of its prediction teaches an actor too.

    Each synapse keeps an eligibility trace of its own two neurons. The temporal-difference (TD)
    error is the third factor, which all synapses get. The actor explores by its noise: one that
    was raised before a good outcome is strengthened. For a choice, the most active neuron wins.

    Args:
        neurons: How many fixed feature neurons recode the stimulus. With 0 it is used as it is.
        scale: For the features, the typical size of each channel, or one for all.
        discount: What a reward is worth for each timestep that it lies ahead.
        trace_decay: How much of an eligibility trace is left after a timestep.
        actor_rate: The learning rate of the actor. A list is a scan.
        critic_rate: The same for the critic.
        forgetting: The share of the actor's weights that decays in each timestep. It keeps the
            actor exploring, in a world that may change. A list is a scan.
    """

    def __init__(
        self,
        neurons: int = 64,
        scale: float | list[float] = 1.0,
        discount: float = 0.99,
        trace_decay: float = 0.8,
        actor_rate: float | list[float] = 0.0005,
        critic_rate: float | list[float] = 0.003,
        forgetting: float | list[float] = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons, self.scale = neurons, scale
        self.discount, self.trace_decay = discount, trace_decay
        self.add_rate("actor_rate", actor_rate)
        self.add_rate("critic_rate", critic_rate)
        self.add_rate("forgetting", forgetting)

    def build(self, network: Blueprint, channels: int) -> None:
        if network.action is None:
            raise InputError("ActorCritic needs a world to act in.\nGive --data an environment.")
        self.is_choice = network.action.choices is not None
        actors = network.action.choices or network.action.size
        features = self.neurons or channels
        network.add_population("features", features)
        network.add_population("critic", 1)
        network.add_population("actor", actors, noisy=True)
        if self.neurons:
            self.add_tuning(network, channels)
        network.add_weight("value", (1, features), sd=0.001, post="critic", pre="features")
        network.add_weight("policy", (actors, features), post="actor", pre="features")
        network.add_state("critic_trace", (1, features))
        network.add_state("actor_trace", (actors, features))
        network.add_state("has_past", 1)

    def add_tuning(self, network: Blueprint, channels: int) -> None:
        """Each feature neuron prefers a random place along a random direction of the stimulus."""
        scale = torch.tensor(self.scale).flatten().numpy()
        if len(scale) not in (1, channels) or not (scale > 0).all():
            raise InputError(
                f"--model.scale is {self.scale}, for {channels} channels.\n"
                "Give one positive number, or one for each channel."
            )
        network.add_weight(
            "tuning",
            (self.neurons, channels),
            lambda noise: noise.normal(0, self.neurons, channels) / (scale * channels**0.5),
            post="features",
        )
        network.add_weight("preferred", self.neurons, sd=1.0, post="features")

    def respond(self, now: Moment, before: Activity) -> Activity:
        features = now.stimulus
        if self.neurons:
            distance = drive(self.tuning, now.stimulus) - self.preferred
            features = (1 - distance.abs()).relu()
        features = now.silence("features", features)

        value = now.silence("critic", drive(self.value, features))
        future = self.discount * (1 - now.ended) * value
        td_error = before["has_past"] * (now.reward + future - before["critic"])

        exploration = now.silence("actor", now.noise["actor"])
        actor = now.silence("actor", drive(self.policy, features)) + exploration
        return {
            "features": features,
            "critic": value,
            "actor": actor,
            "action": actor.argmax(1, keepdim=True).float() if self.is_choice else actor,
            "td_error": td_error,
            "critic_trace": self.trace_decay * before["critic_trace"] + features.unsqueeze(1),
            "actor_trace": self.trace_decay * before["actor_trace"] + outer(exploration, features),
            "has_past": torch.ones_like(value),
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        # The error judges what came before this timestep, so it meets the traces as they were.
        td_error = now.broadcast("the TD error", activity["td_error"]).unsqueeze(2)
        prediction = self.critic_rate * td_error * now.history("critic_trace")[:, 0]
        reinforcement = self.actor_rate * td_error * now.history("actor_trace")[:, 0]
        return {"value": prediction, "policy": reinforcement - self.forgetting * self.policy}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"squared_td_error": activity["td_error"][:, 0].square()}
