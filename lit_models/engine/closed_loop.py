"""Joins a world to a rule: what the rule is shown in a timestep, and what its action brings about.

An episode of n actions takes n + 1 timesteps. In the last, the rule sees the outcome, and its
action is ignored. The world's variables and the episode's are state of the network, so they are
compiled, saved and divided among devices with it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.environment import (
    Environment,
    HostedEnvironment,
    State,
    Transition,
    World,
    WorldMoment,
    declarations,
)
from datamodules.errors import InputError
from impression_native.noise import Noise
from lit_models.blueprint import Blueprint
from lit_models.rule import Activity, Moment, Traces

_OUTCOME = "reward", "ended", "over"
"""What followed the last action, besides the stimulus. `over` also holds if it was cut short."""
_BOOKKEEPING = "running", "return", "steps"


class ClosedLoop:
    def __init__(self, world: World, environment: Environment | None) -> None:
        """Without an `environment`, as after loading for other data, only `step` can act."""
        assert world.action
        self.world, self.action, self.environment = world, world.action, environment
        self.names: list[str] = []
        """All the state that it adds."""
        self._mark = "."

    @property
    def is_hosted(self) -> bool:
        return isinstance(self.environment, HostedEnvironment)

    def meet(self, environment: Environment) -> None:
        """Take an environment, if it is of the kind that the network was built for."""

        def form(world: World) -> tuple[Any, ...]:
            shapes = {name: start.shape for name, start in world.state.items()}
            return len(world.channels), world.action, shapes, world.noise

        if form(declarations(environment)) != form(self.world):
            raise InputError(
                f"{type(environment).__name__} declares another world than the checkpoint has.\n"
                "Start a new run from its weights, with --init_from."
            )
        self.environment = environment

    def declare(self, network: Blueprint) -> None:
        """Add its state after the rule's, under names that the rule has left free."""
        while any(name.startswith((self.own(""), self.of_world(""))) for name in network.state):
            self._mark += "."
        starts = {self.of_world(name): start for name, start in self.world.state.items()}
        starts |= {self.own(name): torch.zeros(1) for name in (*_OUTCOME, *_BOOKKEEPING)}
        starts[self.own("stimulus")] = torch.zeros(len(self.world.channels))
        starts[self.own("action")] = torch.zeros(self.action.size)
        for name, start in starts.items():
            network.add_state(name, tuple(start.shape), start.numpy())
        self.names = list(starts)

    def own(self, name: str) -> str:
        """The name of something that is kept about the episode."""
        return f"episode{self._mark}{name}"

    def of_world(self, name: str) -> str:
        """The name of a variable of the world's."""
        return f"world{self._mark}{name}"

    def draws(self, seed: int, replicas: range, chunk: Chunk) -> Tensor:
        """[replicas, timesteps, width]: the world's noise for `reset`, and then that for `step`."""
        is_uniform = self.environment and self.environment.uniform_noise
        draw, width = Noise.uniform if is_uniform else Noise.normal, sum(self.world.noise.values())

        def draws_of(replica: int) -> np.ndarray:
            split = chunk.split + chunk.noise_label
            noises = (Noise(seed, replica, use, split) for use in ("world", "transition"))
            return np.hstack([draw(noise, chunk.start, chunk.steps, width) for noise in noises])

        return torch.from_numpy(np.stack(list(map(draws_of, replicas))))

    def moments(
        self, draws: Tensor, timestep: Any, training_timestep: Any
    ) -> tuple[WorldMoment, WorldMoment]:
        """What `reset` gets in one timestep, and what `step` gets."""
        sizes = self.world.noise
        parts = iter(draws.split(2 * [*sizes.values()], 1) if sizes else ())
        for_reset, for_step = (
            WorldMoment({name: next(parts) for name in sizes}, timestep, training_timestep)
            for _ in range(2)
        )
        return for_reset, for_step

    def forgetting(self, before: Activity, resting: Activity, reset: bool) -> Activity:
        """Put the rule's state at rest where an episode begins. Compiled, the driver does this."""
        begins = (before[self.own("running")][:, 0] == 0) | reset
        return {
            name: x if name in self.names else resting[name].where(_along(begins, x), x)
            for name, x in before.items()
        }

    def show(self, now: Moment, before: Activity) -> Activity:
        """Put the stimulus and the reward in `now`. Returns its state, with any episode begun."""
        kept, begins = {k: before[k] for k in self.names}, before[self.own("running")][:, 0] == 0
        fresh: dict[str, Any] = {self.own(name): 0.0 for name in (*_OUTCOME, "return", "steps")}
        if not self.is_hosted:  # A host has written the first stimulus itself.
            fresh |= self._begun(now, kept)
        kept |= {k: _where(begins, value, kept[k]) for k, value in fresh.items()}
        now.stimulus, now.reward, now.ended = (
            kept[self.own(name)] for name in ("stimulus", "reward", "ended")
        )
        return kept

    def action_in(self, now: Moment, activity: Activity) -> Tensor:
        """The rule's action, as [replicas, size] floats."""
        action, size = activity.get("action"), self.action.size
        if action is None or (action.shape[1:] or (1,)) != (size,) or not action.ndim:
            cause = "is missing" if action is None else f"has the shape {list(action.shape)}"
            kind = "the index of a choice" if self.action.choices else "numbers"
            raise InputError(
                f'the rule\'s "action" {cause}.\n'
                f"Return it from respond, as [replicas, {size}]: {kind}."
            )
        if "action" in now.alive:
            action = now.silence("action", action)
        return action.float().reshape(-1, size)

    def follow(self, now: Moment, kept: Activity, activity: Activity) -> Activity:
        """The state after the rule's action, and under other names what this timestep had."""
        assert now.world and self.environment
        given, own = activity["action"], self.own
        action = given.nan_to_num().clamp(
            *map(given.new_tensor, (self.action.low, self.action.high))
        )
        is_over, steps = kept[own("over")][:, 0] != 0, kept[own("steps")] + 1
        limit = self.environment.episode_steps
        is_late = steps >= limit if limit else False
        new: dict[str, Any] = {own("steps"): steps, own("action"): action, own("over"): is_late}
        if not self.is_hosted:
            taken = action.long() if self.action.choices else action
            # An episode's last state may be one from which no step is defined.
            valid = kept | {
                k: _where(is_over, x, kept[k]) for k, x in self._begun(now, kept).items()
            }
            after = Transition(*self.environment.step(now.world[1], self._variables(valid), taken))
            outcome = after._asdict()
            new |= self._checked("step", kept, outcome.pop("state"), outcome)
            stops = new[own("ended")] + new.pop(own("cut_short")) + is_late
            new[own("over")], new[own("ended")] = stops != 0, new[own("ended")] != 0
        state = kept | {k: _where(~is_over, value, kept[k]) for k, value in new.items()}
        state[own("running")] = (~is_over).float().unsqueeze(1)
        state[own("return")] = kept[own("return")] + now.reward
        seen = {f"last_{name}": kept[own(name)] for name in ("stimulus", *_OUTCOME, "steps")}
        if self.action.choices:  # NaN is left for the check on divergence.
            seen["refused"] = ((given != action.round()) & ~given.isnan()).float()
        return state | {own(name): value for name, value in seen.items()}

    def measures(self, activity: Activity) -> dict[str, Tensor]:
        """What `metrics` needs. An episode's return and length count in its last timestep."""
        is_over = activity[self.own("last_over")][:, 0]
        measures = {name: activity[self.own(name)][:, 0] * is_over for name in ("return", "steps")}
        measures |= {"count": is_over, "reward": activity[self.own("last_reward")][:, 0]}
        if self.action.choices:
            measures["refused"] = activity[self.own("refused")][:, 0]
        return {self.own(f"sum_{name}"): value for name, value in measures.items()}

    def check(self, chunk: Chunk, traces: Traces) -> None:
        """Refuse a choice that the world does not offer."""
        refused = traces.pop(self.own("sum_refused"), None)
        if refused is not None and not refused.is_meta and refused.any():
            raise InputError(
                f'in timestep {chunk.start + int(refused.any(0).nonzero()[0]):,}, the "action" is '
                f"none of the world's choices.\nReturn a whole number from 0 to "
                f"{self.action.high[0]:g}, as argmax does."
            )

    def metrics(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        """Turn the means of its measures into means over the episodes that were finished."""
        prefix = self.own("sum_")
        ours = {k.removeprefix(prefix): v for k, v in means.items() if k.startswith(prefix)}
        if not ours:
            return means
        theirs = {name: value for name, value in means.items() if not name.startswith(prefix)}
        by_episode = {"return": ours["return"], "episode_steps": ours["steps"]}
        metrics = {name: total / ours["count"] for name, total in by_episode.items()}
        return metrics | {"reward": ours["reward"]} | theirs  # A rule's own names come first.

    def _begun(self, now: Moment, kept: Activity) -> Activity:
        """The variables and the stimulus with which an episode would begin now."""
        assert now.world and self.environment
        state, stimulus = self.environment.reset(now.world[0], self._variables(kept))
        return self._checked("reset", kept, state, {"stimulus": stimulus})

    def _variables(self, kept: Activity) -> State:
        """Copies, so that a change in place cannot reach an episode that is not beginning."""
        return {name: kept[self.of_world(name)].clone() for name in self.world.state}

    def _checked(
        self, method: str, kept: Activity, state: State, outcome: Mapping[str, Any]
    ) -> Activity:
        """What a method of the environment has returned, under the network's names."""
        where = f"{type(self.environment).__name__}.{method}"
        for name in sorted(state.keys() - self.world.state.keys()):
            raise InputError(f'{where} returns "{name}", which is not declared.\nCall add_state.')
        given = [(name, self.of_world(name), value) for name, value in state.items()]
        given += [(name, self.own(name), value) for name, value in outcome.items()]
        checked = {}
        for name, key, value in given:
            like = kept.get(key, kept[self.own("over")])
            if not isinstance(value, Tensor):
                value = torch.zeros_like(like) + value
            elif value.shape == like.shape[:1] and like.shape[1:] == (1,):
                value = value.unsqueeze(1)
            if value.shape != like.shape:
                raise InputError(
                    f'{where} gives "{name}" the shape {list(value.shape)}.\nIt should be '
                    f"{list(like.shape)}, where the first axis is the replicas."
                )
            checked[key] = value.float()
        return checked


def _along(by_replica: Tensor, like: Tensor) -> Tensor:
    return by_replica.view(-1, *[1] * (like.ndim - 1))


def _where(by_replica: Tensor, value: Any, otherwise: Tensor) -> Tensor:
    value = value.float() if isinstance(value, Tensor) else float(value)
    return torch.where(_along(by_replica, otherwise), value, otherwise)
