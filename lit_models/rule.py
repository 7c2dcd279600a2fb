"""The vocabulary of a rule written in plain PyTorch. Every tensor starts with a replica axis."""

from dataclasses import dataclass

from torch import Tensor

Activity = dict[str, Tensor]
"""What the neurons and their compartments do in one timestep, by name."""
Changes = dict[str, Tensor]
"""What to add to each weight, by name."""
Traces = dict[str, Tensor]
"""Activity or measures over time: [replicas, timesteps, ...]."""


@dataclass(slots=True)
class Moment:
    """What reaches the network in one timestep."""

    stimulus: Tensor
    """[replicas, channels]."""
    gate: Tensor
    """[replicas, 1], or [replicas, all neurons] where they have gates of their own."""
    noise: dict[str, Tensor]
    """[replicas, neurons] standard normal draws for each noisy population."""
    learning: bool


def drive(weight: Tensor, pre: Tensor) -> Tensor:
    """[replicas, post, pre] weights times [replicas, pre] activity."""
    return (pre.unsqueeze(1) @ weight.mT).squeeze(1)


def outer(post: Tensor, pre: Tensor) -> Tensor:
    """The product of the activities on the two sides of every synapse."""
    return post.unsqueeze(-1) * pre.unsqueeze(-2)
