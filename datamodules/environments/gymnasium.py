"""Gymnasium's environments (Towers et al. 2024), which run in Python beside the compiled rule."""

import re
from typing import Any

import numpy as np

from datamodules.chunk import Split
from datamodules.environment import HostedEnvironment, World
from datamodules.errors import InputError


class Gymnasium(HostedEnvironment):
    """Any environment of Gymnasium's, with a discrete or a continuous action.

    Its observations are flattened, so a discrete one becomes one-hot. For one of your own, or with
    wrappers, subclass this and define `make`.

    Args:
        id: The name under which it is registered, such as CartPole-v1.
    """

    def __init__(self, id: str = "CartPole-v1", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if ":" in id:  # Gymnasium would import that module, and a checkpoint could name any.
            raise InputError(
                f"--data.id is {id}, which names a module.\nSubclass Gymnasium in a file that "
                "imports it, and give that class as --data."
            )
        self.id = id
        self._episodes: dict[tuple[Split, int], _Episodes] = {}

    def make(self) -> Any:
        """A new instance of the environment."""
        try:
            import gymnasium
        except ImportError:
            raise InputError("Gymnasium is not installed.\nRun: pip install gymnasium") from None
        try:
            return gymnasium.make(self.id)
        except (gymnasium.error.Error, ImportError) as error:
            cause = re.sub(r"\s+", " ", str(error))
            raise InputError(f"--data.id is {self.id}, which cannot be made.\n{cause}") from None

    def build(self, world: World) -> None:
        environment = self.episodes("train", 0).environment
        from gymnasium import spaces

        observations, actions = environment.observation_space, environment.action_space
        if not observations.is_np_flattenable:
            raise InputError(f"{self.id} observes {observations}.\nWrap it so that it gives a Box.")
        world.add_channels(*map(str, range(spaces.flatdim(observations))))
        if isinstance(actions, spaces.Discrete):
            world.add_action(choices=int(actions.n))
        elif isinstance(actions, spaces.Box) and actions.dtype and actions.dtype.kind == "f":
            world.add_action(low=actions.low.ravel().tolist(), high=actions.high.ravel().tolist())
        else:
            raise InputError(f"{self.id} takes {actions}.\nWrap it to take a Discrete or a Box.")

    def episodes(self, split: Split, replica: int) -> "_Episodes":
        if (split, replica) not in self._episodes:
            self._episodes[split, replica] = _Episodes(self.make())
        return self._episodes[split, replica]


class _Episodes:
    """Translates between one instance's spaces and flat arrays."""

    def __init__(self, environment: Any) -> None:
        from gymnasium import spaces

        self.environment, self.has_begun = environment, False
        self._observations, self._actions = environment.observation_space, environment.action_space
        self._is_flat = (
            isinstance(self._observations, spaces.Box) and len(self._observations.shape) == 1
        )
        self._first_choice = (
            int(self._actions.start) if isinstance(self._actions, spaces.Discrete) else None
        )
        self._flatten = spaces.flatten

    def reset(self, seed: int) -> Any:
        self.has_begun = True
        return self._flat(self.environment.reset(seed=seed)[0])

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool]:
        if self._first_choice is None:
            given: Any = action.astype(self._actions.dtype).reshape(self._actions.shape)
        else:
            given = self._first_choice + int(action[0])
        observation, reward, terminated, truncated, _ = self.environment.step(given)
        return self._flat(observation), reward, terminated, truncated

    def _flat(self, observation: Any) -> Any:
        return observation if self._is_flat else self._flatten(self._observations, observation)
