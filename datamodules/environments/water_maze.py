"""After Foster, Morris and Dayan (2000), "A model of hippocampally dependent navigation, using the
temporal difference learning rule", Hippocampus 10, 1."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.environment import Environment, State, Transition, World, WorldMoment
from datamodules.errors import InputError, check_range

# In metres. A timestep stands for 0.1 s of swimming.
POOL_RADIUS = 1.0
PLATFORM_RADIUS = 0.1
START_RADIUS = 0.9
STROKE = 0.03
FIELD_WIDTH = 0.16

DIRECTIONS = 8
MOMENTUM = 0.75  # The share of its last heading that the animal keeps.


class WaterMaze(Environment):
    """An animal swims in a round pool until it finds a hidden platform, which gives a reward of 1.

    It starts at one of four places near the wall. The stimulus is the activity of place cells, and
    action k heads for the angle k × 45°.

    Args:
        episode_steps: After so many actions an episode is cut short.
        platform: Its place, in metres from the centre of a pool with a radius of 1.
        moves_at: The timestep of training from which it lies opposite. With null, it stays.
        cells_across: The place cells lie on a square grid, with so many across the pool.
    """

    free_on_resume = Environment.free_on_resume | {"moves_at"}
    uniform_noise = True

    def __init__(
        self,
        episode_steps: int | None = 1_200,
        platform: tuple[float, float] = (0.35, 0.35),
        moves_at: int | None = None,
        cells_across: int = 13,
        **kwargs: Any,
    ) -> None:
        super().__init__(episode_steps=episode_steps, **kwargs)
        if not math.hypot(*platform) < POOL_RADIUS:
            raise InputError(f"--data.platform is {platform}, outside the pool.\nMove it inward.")
        check_range("data.cells_across", cells_across, least=3, most=100)
        self.platform, self.moves_at, self.cells_across = tuple(platform), moves_at, cells_across

    def build(self, world: World) -> None:
        line = np.linspace(-POOL_RADIUS, POOL_RADIUS, self.cells_across)
        grid = np.stack(np.meshgrid(line, line)).reshape(2, -1)
        self.centres = torch.tensor(grid[:, np.hypot(*grid) < 1.01 * POOL_RADIUS]).float()
        world.add_channels(*(f"place{k}" for k in range(self.centres.shape[1])))
        world.add_action(choices=DIRECTIONS)
        world.add_state("position", 2)
        world.add_state("heading", 2)
        world.add_noise("start", 1)

    def reset(self, now: WorldMoment, state: State) -> tuple[State, Tensor]:
        position = START_RADIUS * _unit_vector((4 * now.noise["start"]).floor() / 4)
        start = {"position": position, "heading": torch.zeros_like(position)}
        return start, self.place_cells(position)

    def step(self, now: WorldMoment, state: State, action: Tensor) -> Transition:
        heading = MOMENTUM * state["heading"] + (1 - MOMENTUM) * _unit_vector(action / DIRECTIONS)
        position = state["position"] + STROKE * heading / _length(heading).clamp(min=1e-6)
        hits_wall = _length(position) > POOL_RADIUS
        position = torch.where(hits_wall, state["position"], position)
        heading = torch.where(hits_wall, -heading, heading)

        has_moved = self.moves_at is not None and now.training_timestep >= self.moves_at
        platform = position.new_tensor(self.platform) * (-1 if has_moved else 1)
        found = _length(position - platform) < PLATFORM_RADIUS
        after = {"position": position, "heading": heading}
        return Transition(after, self.place_cells(position), reward=found.float(), ended=found)

    def place_cells(self, position: Tensor) -> Tensor:
        x, y = self.centres.to(position.device)
        squared_distance = (position[:, :1] - x) ** 2 + (position[:, 1:] - y) ** 2
        return torch.exp(-squared_distance / (2 * FIELD_WIDTH**2))


def _unit_vector(turns: Tensor) -> Tensor:
    return torch.cat([torch.cos(2 * math.pi * turns), torch.sin(2 * math.pi * turns)], 1)


def _length(vector: Tensor) -> Tensor:
    return vector.norm(dim=1, keepdim=True)
