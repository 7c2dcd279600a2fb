"""The contract of a world that takes the network's action, and gives a stimulus and a reward."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS, Stream

State = dict[str, Tensor]
"""A world's variables by name, each [replicas, ...]."""

LONGEST_EPISODE = 2**24
"""Its timesteps are counted in a float32."""


class Action(NamedTuple):
    """What a world takes: the index of one of some `choices`, or else numbers between bounds."""

    choices: int | None
    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def size(self) -> int:
        """How many numbers the rule returns."""
        return len(self.low)


class Transition(NamedTuple):
    """What follows an action. The last three are [replicas, 1], or plain values."""

    state: State
    """The variables that change."""
    stimulus: Tensor
    """[replicas, channels]."""
    reward: Tensor | float
    ended: Tensor | bool = False
    """Whether the episode is over, and nothing follows it."""
    cut_short: Tensor | bool = False
    """Whether it is stopped although it could go on, as by a time limit."""


class WorldMoment(NamedTuple):
    """What reaches a world in one timestep, besides the action."""

    noise: dict[str, Tensor]
    """[replicas, size] for each name that was declared."""
    timestep: int
    training_timestep: int
    """The same in training. In validation it stands still, at what training has reached."""


@dataclass
class World:
    """What an environment declares about itself."""

    channels: list[str] = field(default_factory=list)
    action: Action | None = None
    state: dict[str, Tensor] = field(default_factory=dict)
    """Each variable's starting value, without the replicas."""
    noise: dict[str, int] = field(default_factory=dict)

    def add_channels(self, *names: str) -> None:
        """The channels of the stimulus."""
        self.channels += map(str, names)

    def add_action(
        self,
        *,
        choices: int | None = None,
        low: float | Sequence[float] | None = None,
        high: float | Sequence[float] | None = None,
    ) -> None:
        """The action: one of some `choices`, or numbers that are clipped to `low` and `high`."""
        if isinstance(choices, Integral) and choices > 0 and low is None and high is None:
            self.action = Action(int(choices), (0.0,), (choices - 1.0,))
        elif choices is None and low is not None and high is not None and np.less(low, high).all():
            bounds = np.broadcast_arrays(np.ravel(low).astype(float), np.ravel(high).astype(float))
            self.action = Action(None, *(tuple(bound.tolist()) for bound in bounds))  # type: ignore[call-arg]
        else:
            raise InputError(
                f"add_action gets choices={choices!r}, low={low!r} and high={high!r}.\n"
                "Give either a number of choices, or each low bound below its high one."
            )

    def add_state(self, name: str, shape: int | tuple[int, ...], start: Any = 0.0) -> None:
        """A variable. It is `start` until `reset` or `step` gives it another value."""
        self.state[name] = torch.tensor(np.broadcast_to(start, shape), dtype=torch.float32)

    def add_noise(self, name: str, size: int) -> None:
        """Draws in `now.noise`."""
        self.noise[name] = int(size)


class Environment(Stream):
    """A world written in plain PyTorch. It is compiled with the rule, and each replica has its own.

    A subclass defines `build` and `step`, and usually `reset`.

    Args:
        episode_steps: After so many actions an episode is cut short. With null, never.
        held_out_steps: For how many timesteps validation and testing run fresh episodes.
        step_ms: The duration of a timestep, for a rule that needs one.
    """

    free_on_resume = Stream.free_on_resume | {"held_out_steps"}
    uniform_noise: ClassVar[bool] = False
    """Whether `now.noise` is uniform in [0, 1), and not standard normal."""

    def __init__(
        self,
        episode_steps: int | None = None,
        held_out_steps: int = 10_000,
        step_ms: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if episode_steps is not None:
            check_range("data.episode_steps", episode_steps, least=1, most=LONGEST_EPISODE)
        if step_ms is not None:
            check_range("data.step_ms", step_ms, above=0)
        check_range("data.held_out_steps", held_out_steps, least=1, most=MOST_TIMESTEPS)
        self.episode_steps, self.held_out_steps = episode_steps, held_out_steps
        self.step_ms = step_ms
        self._framework_world: World | None = None

    # What an environment defines.

    def build(self, world: World) -> None:
        """Declare the channels, the action, the state and the noise."""
        raise NotImplementedError

    def reset(self, now: WorldMoment, state: State) -> tuple[State, Tensor | float]:
        """Begin an episode: the variables that change, and the first stimulus.

        By default all variables return to their starting values, and the stimulus is zero.
        """
        starts = declarations(self).state
        return {name: starts[name].to(x.device).expand_as(x) for name, x in state.items()}, 0.0

    def step(self, now: WorldMoment, state: State, action: Tensor) -> Transition:
        """What follows a [replicas, size] action. A choice is a whole number, [replicas, 1]."""
        raise NotImplementedError

    # As a stream, it has only the timesteps. The stimulus is made as they run.

    def open(self) -> None:
        self.channels = declarations(self).channels

    def length(self, split: Split) -> int:
        return 200_000 if split == "train" else self.held_out_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        nothing = torch.zeros(()).expand(steps, len(self.channels))
        return Chunk(split, start, nothing, torch.zeros(steps, dtype=torch.bool), closed_loop=True)


class HostedEnvironment(Environment):
    """A world that runs in Python, outside the compiled loop. It defines `build` and `episodes`."""

    def episodes(self, split: Split, replica: int) -> Any:
        """The object that runs this replica's episodes.

        It has `reset(seed)`, which returns the stimulus, and `step(action)`, which returns the
        stimulus, the reward, `ended` and `cut_short`. `has_begun` says whether it has been reset.
        """
        raise NotImplementedError


def declarations(environment: Environment) -> World:
    """What `build` declares. It is called once."""
    if environment._framework_world is None:
        environment.build(world := World())
        if not (world.channels and world.action):
            raise InputError(
                f"{type(environment).__name__}.build declares no channels or no action.\n"
                "Call world.add_channels and world.add_action."
            )
        environment._framework_world = world
    return environment._framework_world
