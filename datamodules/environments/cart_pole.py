"""Barto, Sutton and Anderson (1983), "Neuronlike adaptive elements that can solve difficult
learning control problems", IEEE Trans Syst Man Cybern 13, 834, without friction."""

import math
from typing import Any

import torch
from torch import Tensor

from datamodules.environment import Environment, State, Transition, World, WorldMoment

# In metres, kilograms and seconds.
GRAVITY = 9.8
CART_MASS = 1.0
POLE_MASS = 0.1
HALF_LENGTH = 0.5
FORCE = 10.0
STEP_SECONDS = 0.02

TRACK_END = 2.4
FALLEN = math.radians(12)
START_WITHIN = 0.05


class CartPole(Environment):
    """A pole on a cart, as Gymnasium's `CartPole-v1` has it. Action 0 pushes left, and 1 right.

    Each timestep brings a reward of 1, until the pole falls or the cart leaves the track.

    Args:
        episode_steps: After so many actions an episode is cut short.
        show_velocities: Whether the stimulus has the two velocities.
    """

    uniform_noise = True

    def __init__(
        self, episode_steps: int | None = 500, show_velocities: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(episode_steps=episode_steps, **kwargs)
        self.show_velocities = show_velocities

    def build(self, world: World) -> None:
        names = "position", "velocity", "angle", "angular_velocity"
        self.shown = names if self.show_velocities else names[::2]
        world.add_channels(*self.shown)
        world.add_action(choices=2)
        for name in names:
            world.add_state(name, 1)
            world.add_noise(name, 1)

    def reset(self, now: WorldMoment, state: State) -> tuple[State, Tensor]:
        start = {name: START_WITHIN * (2 * draw - 1) for name, draw in now.noise.items()}
        return start, self.observe(start)

    def step(self, now: WorldMoment, state: State, action: Tensor) -> Transition:
        sin, cos = state["angle"].sin(), state["angle"].cos()
        mass, moment = CART_MASS + POLE_MASS, POLE_MASS * HALF_LENGTH
        force = FORCE * (2 * action - 1)
        push = (force + moment * state["angular_velocity"] ** 2 * sin) / mass
        inertia = HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / mass)
        angular_acceleration = (GRAVITY * sin - cos * push) / inertia
        acceleration = push - moment * angular_acceleration * cos / mass

        slopes = {
            "position": state["velocity"],
            "velocity": acceleration,
            "angle": state["angular_velocity"],
            "angular_velocity": angular_acceleration,
        }
        after = {name: state[name] + STEP_SECONDS * slope for name, slope in slopes.items()}
        failed = (after["position"].abs() > TRACK_END) | (after["angle"].abs() > FALLEN)
        return Transition(after, self.observe(after), reward=1.0, ended=failed)

    def observe(self, state: State) -> Tensor:
        return torch.cat([state[name] for name in self.shown], 1)
