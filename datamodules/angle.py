"""A drifting angle, seen by tuned inputs (Bredenberg, 2022, section 3.1)."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from impression_native.assembly import INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, jit_failure
from impression_native.noise import Noise


class DriftingAngle(Stream):
    """An angle that diffuses under a von Mises prior, and is drawn afresh for each trial.

    Held-out data holds each angle of an even grid in turn. The targets are the `angle`, its
    `position` on the unit circle, and an `importance`. That is 1 in training; on the grid it
    follows the prior, and is 0 in the first quarter of each hold, while a network settles.

    Args:
        inputs: The number of evenly tuned inputs.
        concentration: The prior's κ. A larger one is narrower.
        centre: The prior's mode, in radians.
        diffusion: The standard deviation of the angle's change in one timestep.
        trial_steps: How often the angle is drawn afresh.
        held_out_angles: The size of the grid.
        held_out_steps: How long each of its angles is held.
    """

    def __init__(
        self,
        inputs: int = 12,
        concentration: float = 0.75,
        centre: float = 0.0,
        diffusion: float = 0.006,
        trial_steps: int = 100_000,
        held_out_angles: int = 24,
        held_out_steps: int = 2_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.inputs", inputs, least=1, most=10_000)
        check_range("data.concentration", concentration, least=0, most=100)
        check_range("data.centre", centre, least=-2 * math.pi, most=2 * math.pi)
        check_range("data.diffusion", diffusion, least=0, most=0.1)
        check_range("data.trial_steps", trial_steps, least=1, most=10**7)
        check_range("data.held_out_angles", held_out_angles, least=2, most=1_000)
        if held_out_angles % 2:
            raise InputError(
                "--data.held_out_angles is odd, so one would lie on the classes' boundary.\n"
                "Give an even number."
            )
        check_range("data.held_out_steps", held_out_steps, least=4, most=10**7)
        self.channels = [str(channel) for channel in range(inputs)]
        self.concentration, self.centre, self.diffusion = concentration, centre, diffusion
        self.trial_steps, self.held_out_steps = trial_steps, held_out_steps
        self.grid = ((np.arange(held_out_angles) + 0.5) / held_out_angles - 0.5) * 2 * np.pi
        preferred = 2 * np.pi * np.arange(inputs) / inputs - np.pi
        self._tuning = torch.tensor(np.array([np.cos(preferred), np.sin(preferred)])).float()

    def prior(self, angles: np.ndarray) -> np.ndarray:
        """The density on an even grid, scaled to a mean of 1."""
        density = np.exp(self.concentration * np.cos(angles - self.centre))
        return density / density.mean()

    def length(self, split: Split) -> int:
        return 26_000_000 if split == "train" else len(self.grid) * self.held_out_steps

    def trial_start(self, trial: int) -> int:
        return trial * self.trial_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        trials = Trials.regular(
            start, steps, self.trial_steps if split == "train" else self.held_out_steps
        )
        if split == "train":
            process = self.seed, self.trial_steps, self.concentration, self.centre, self.diffusion
            paths = [_path(n, *process) for n in range(trials.number[0], trials.number[-1] + 1)]
            angle = np.concatenate(paths)[trials.step[0] :][:steps]
            importance = np.ones(steps)
        else:
            held, settling = self.held_out_steps, self.held_out_steps // 4
            angle = self.grid[trials.number]
            importance = self.prior(self.grid)[trials.number] * held / (held - settling)
            importance[trials.step < settling] = 0
        angle = angle.astype(np.float32)
        position = torch.from_numpy(np.stack([np.cos(angle), np.sin(angle)], 1))
        cos, sin = position.split(1, 1)
        stimulus = (cos * self._tuning[0]).add_(sin * self._tuning[1]).relu_()
        targets = {
            "angle": torch.from_numpy(angle[:, None]),
            "position": position,
            "importance": torch.from_numpy(importance.astype(np.float32)[:, None]),
        }
        resets = torch.arange(start, start + steps) == 0
        return Chunk(split, start, stimulus, resets, targets, trials)

    def describe(self) -> list[str]:
        return [f"Drifting angle: κ {self.concentration:g} around {self.centre:g}"]


@lru_cache(maxsize=2)
def _path(
    trial: int, seed: int, steps: int, concentration: float, centre: float, diffusion: float
) -> np.ndarray:
    """A trial's angles, within ±π."""
    edges = np.linspace(-np.pi, np.pi, 2_001)
    cumulative = np.exp(concentration * np.cos((edges[1:] + edges[:-1]) / 2)).cumsum()
    draw = Noise(seed, "first angles").uniform(trial, 1, 1)[0, 0]
    first = np.interp(draw * cumulative[-1], np.r_[0, cumulative], edges)
    path = diffusion * Noise(seed, "angles").normal(trial * steps, steps, 1)[:, 0].astype(float)
    # Half of κ times the variance makes the prior the stationary density.
    angle, pull = given = np.array([first, concentration * diffusion**2 / 2], float)
    if jit_failure():
        for step, kick in enumerate(path.tolist()):
            path[step], angle = angle, angle + kick - pull * np.sin(angle)
    else:
        _drift()(path.ctypes.data, len(path), given.ctypes.data)
    path += centre
    return path - 2 * np.pi * np.rint(path / (2 * np.pi))


@cache
def _drift() -> Native:
    """Turns a `path` of random kicks into angles, `given` the first angle and the prior's pull."""
    code, double = Assembly(path=POINTER, steps=INDEX, given=POINTER), Type("double")
    path, steps, given = code.arguments
    first, pull = given.load(double), given.at(1, "double").load(double)

    def step(i: Value, angle: Value) -> list[Value]:
        place = path.at(i, "double")
        kick = place.load(double)
        place.store(angle)
        return [angle + kick - pull * code.function("llvm.sin.f64", double, angle)]

    code.loop(steps, step, [first])
    return compile_native(str(code))
