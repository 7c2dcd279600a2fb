"""Probabilistic reversal learning."""

from typing import Any

import torch
from torch import Tensor

from datamodules.environment import Environment, State, Transition, World, WorldMoment
from datamodules.errors import check_range
from datamodules.stream import MOST_TIMESTEPS


class ReversingBandit(Environment):
    """Two arms pay a reward of 1 with different chances, which swap now and then.

    An episode is one pull. It takes two timesteps: a cue and the choice, and then the outcome.

    Args:
        chances: Those of arm 0 and arm 1, at first.
        reverses_every: The timesteps of training from one swap to the next.
    """

    uniform_noise = True

    def __init__(
        self, chances: tuple[float, float] = (0.8, 0.2), reverses_every: int = 2_000, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.chances", chances, least=0, most=1)
        check_range("data.reverses_every", reverses_every, least=1, most=MOST_TIMESTEPS)
        self.chances, self.reverses_every = tuple(chances), reverses_every

    def build(self, world: World) -> None:
        world.add_channels("cue")
        world.add_action(choices=2)
        world.add_noise("luck", 1)

    def reset(self, now: WorldMoment, state: State) -> tuple[State, float]:
        return {}, 1.0

    def step(self, now: WorldMoment, state: State, action: Tensor) -> Transition:
        reversals = now.training_timestep // self.reverses_every
        chance = torch.where((action + reversals) % 2 == 0, self.chances[0], self.chances[1])
        paid = now.noise["luck"] < chance
        return Transition({}, torch.zeros_like(chance), reward=paid.float(), ended=True)
