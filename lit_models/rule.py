"""The vocabulary of a rule written in plain PyTorch. Every tensor starts with a replica axis."""

from dataclasses import dataclass, field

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
    targets: dict[str, Tensor] = field(default_factory=dict)
    """[replicas, size] for each declared target."""
    alive: dict[str, Tensor] = field(default_factory=dict)
    """[replicas, neurons] of 0 and 1, for each population that has silenced neurons."""
    timestep: int = 0
    trial_step: int = 0
    trial_ends: bool = False

    def silence(self, population: str, activity: Tensor) -> Tensor:
        """Zero for silenced neurons. Apply it to activity that drives others in the same timestep.

        What `respond` returns under a population's name is silenced in any case.
        """
        return activity * self.alive[population] if population in self.alive else activity


def drive(weight: Tensor, pre: Tensor) -> Tensor:
    """[replicas, post, pre] weights times [replicas, pre] activity."""
    return (pre.unsqueeze(1) @ weight.mT).squeeze(1)


def outer(post: Tensor, pre: Tensor) -> Tensor:
    """The product of the activities on the two sides of every synapse."""
    return post.unsqueeze(-1) * pre.unsqueeze(-2)
