"""The random-dots task (Bredenberg, 2022, section 6.2.1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from impression_native.noise import Noise

_BLOCK = 50  # trials


class RandomDots(Stream):
    """Trials of noisy evidence for left or right, at a coherence that each trial draws.

    Its targets are the `coherence`, the `direction` (1 for right and 0 for left, a coin at zero
    coherence) and the bounded `integral` of the evidence. Every 50 training trials take the 50
    quantiles of their duration in a random order, so any timestep's trial is known at once.

    Args:
        trials: The trials in a pass.
        held_out_trials: The trials in the validation split, and in the test split.
        coherences: The motion strengths. Each is shown in both directions.
        sensitivity: The mean evidence per unit of coherence, k.
        variance: The variance of the evidence.
        shortest: The least duration of a training trial, in timesteps.
        mean_extra: The mean of the exponential time that is added to it.
        longest: The cap on that duration, and the duration of held-out trials.
        integral_gain: What the integral multiplies the summed evidence by.
        integral_bound: Where the integral is clipped.
    """

    free_on_resume = Stream.free_on_resume | {"trials"}

    def __init__(
        self,
        trials: int = 25_000,
        held_out_trials: int = 1_500,
        coherences: Sequence[float] = (0.0, 0.032, 0.064, 0.128, 0.256, 0.512),
        sensitivity: float = 0.4,
        variance: float = 1.0,
        shortest: int = 100,
        mean_extra: float = 200.0,
        longest: int = 500,
        integral_gain: float = 0.025,
        integral_bound: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.trials", trials, least=1, most=10**8)
        check_range("data.held_out_trials", held_out_trials, least=1, most=10**8)
        check_range("data.coherences", coherences, least=0, most=1)
        check_range("data.sensitivity", sensitivity, least=0, most=1e6)
        check_range("data.variance", variance, least=0, most=1e12)
        check_range("data.longest", longest, least=1, most=10_000)
        check_range("data.shortest", shortest, least=1, most=longest)
        check_range("data.mean_extra", mean_extra, least=0)
        check_range("data.integral_gain", integral_gain, above=0, most=1e6)
        check_range("data.integral_bound", integral_bound, above=0)
        if not any(coherences):
            raise InputError("--data.coherences are all zero.\nAdd one that is above zero.")
        self.channels = ["evidence"]
        self.trials, self.held_out_trials = trials, held_out_trials
        self.coherences = np.unique([*coherences, *np.negative(coherences)]) + 0.0
        self.sensitivity, self.spread = sensitivity, variance**0.5
        self.integral_gain, self.integral_bound = integral_gain, integral_bound
        self.longest = longest
        extra = -mean_extra * np.log1p(-(np.arange(_BLOCK) + 0.5) / _BLOCK)
        self._durations = np.minimum(longest, shortest + extra).round().astype(int)

    def length(self, split: Split) -> int:
        if split == "train":
            return self.trial_start(self.trials)
        return self.held_out_trials * self.longest

    def trial_start(self, trial: int) -> int:
        block, within = divmod(trial, _BLOCK)
        earlier = self._durations_of("train", block, 1)[:within]
        return block * int(self._durations.sum()) + int(earlier.sum())

    def _durations_of(self, split: Split, first_block: int, blocks: int) -> np.ndarray:
        if split != "train":
            return np.full(blocks * _BLOCK, self.longest)
        draws = Noise(self.timing_seed, "durations").uniform(first_block, blocks, _BLOCK)
        return self._durations[draws.argsort(1, kind="stable")].ravel()

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        block_steps = int(self._durations.sum()) if split == "train" else _BLOCK * self.longest
        block, skip = divmod(start, block_steps)
        durations = self._durations_of(split, block, (skip + steps) // block_steps + 1)
        ends = durations.cumsum()
        first, last = ends.searchsorted([skip, skip + steps - 1], side="right")
        durations, number = durations[first : last + 1], block * _BLOCK + first
        skip -= ends[first] - durations[0]

        # Whole trials as rows, since the integral needs each from its start.
        draws = Noise(self.seed, "trials", split).uniform(number, len(durations), 2)
        coherence = self.coherences[(draws[:, 0] * len(self.coherences)).astype(int)]
        direction = np.where(coherence == 0, draws[:, 1] < 0.5, coherence > 0)
        noise = Noise(self.seed, "evidence", split).normal(number, len(durations), self.longest)
        evidence = self.spread * noise + (self.sensitivity * coherence[:, None]).astype(np.float32)
        bound = self.integral_bound
        integral = (self.integral_gain * evidence.cumsum(1)).clip(-bound, bound)

        row, step = np.nonzero(np.arange(self.longest) < durations[:, None])
        row, step = row[skip : skip + steps], step[skip : skip + steps]
        columns = {
            "evidence": evidence[row, step],
            "integral": integral[row, step],
            "coherence": coherence[row],
            "direction": direction[row],
        }
        targets = {k: torch.from_numpy(v.astype(np.float32)[:, None]) for k, v in columns.items()}
        trials = Trials(number + row, step, step == durations[row] - 1)
        return Chunk(
            split, start, targets.pop("evidence"), torch.from_numpy(step == 0), targets, trials
        )

    def describe(self) -> list[str]:
        return [
            f"Random dots: {len(self.coherences)} coherences, "
            f"{self._durations.mean():.0f} timesteps in a mean trial"
        ]
