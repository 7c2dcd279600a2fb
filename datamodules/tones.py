"""Tones for a mouse's task, in a curriculum (Bredenberg, 2022, section 4.2.3.1)."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS, Stream
from impression_native.noise import Noise


class Tones(Stream):
    """One tone in each timestep, heard by inputs that are tuned to the frequencies 0, 1, 2, ...

    Development plays its tones equally often. Each later stage plays the target on half the trials
    and one of its foils on the others. The last stage goes on for ever, and is what held-out data
    plays. The targets are the `frequency`, and `is_target`.

    Args:
        development_trials: The length of development.
        development_tones: The lowest and the highest whole frequency that it plays.
        stage_trials: The length of each stage.
        stage_foils: The foils of each stage.
        target: The frequency to detect.
        inputs: The number of inputs.
        tuning_sd: The width of their Gaussian tuning.
        held_out_trials: The length of the validation split, and of the test split.
    """

    def __init__(
        self,
        development_trials: int = 100_000,
        development_tones: tuple[int, int] = (8, 24),
        stage_trials: Sequence[int] = (20_000, 25_000, 20_000),
        stage_foils: Sequence[Sequence[float]] = ((24,), (8, 24), (8, 12, 14, 15, 17, 18, 20, 24)),
        target: float = 16.0,
        inputs: int = 33,
        tuning_sd: float = 2.0,
        held_out_trials: int = 4_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.development_trials", development_trials, least=0, most=MOST_TIMESTEPS)
        check_range("data.stage_trials", stage_trials, least=1, most=MOST_TIMESTEPS)
        check_range("data.inputs", inputs, least=1, most=10_000)
        lowest, highest = development_tones
        check_range(
            "data.development_tones", [lowest, highest], least=max(0, lowest), most=inputs - 1
        )
        check_range("data.target", target, least=0, most=inputs - 1)
        check_range("data.tuning_sd", tuning_sd, least=1e-3, most=1e6)
        check_range("data.held_out_trials", held_out_trials, least=1, most=MOST_TIMESTEPS)
        if len(stage_trials) != len(stage_foils):
            raise InputError(
                f"--data.stage_trials has {len(stage_trials)} stages, and --data.stage_foils "
                f"{len(stage_foils)}.\nGive each stage a length and a list of foils."
            )
        for foils in stage_foils:
            check_range("data.stage_foils", foils, least=0, most=inputs - 1)
            if target in foils:
                raise InputError(f"--data.stage_foils has the target, {target:g}.\nTake it out.")
        self.channels = [str(channel) for channel in range(inputs)]
        self.target, self.tuning_sd, self.held_out_trials = target, tuning_sd, held_out_trials
        self.task_start = development_trials
        self.ends = list(accumulate([development_trials, *stage_trials]))
        self._tones = [np.arange(lowest, highest + 1)]
        self._tones += [np.array([*foils, *[target] * len(foils)]) for foils in stage_foils]

    def length(self, split: Split) -> int:
        return self.ends[-1] if split == "train" else self.held_out_trials

    def trial_start(self, trial: int) -> int:
        return trial

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        trials = Trials.regular(start, steps, 1)
        stages = np.searchsorted(self.ends[:-1] if split == "train" else [], trials.number, "right")
        draws = Noise(self.seed, "tones", split).uniform(start, steps, 1)[:, 0].astype(float)
        frequency = np.empty((steps, 1))
        for stage, tones in enumerate(self._tones if split == "train" else self._tones[-1:]):
            frequency[stages == stage, 0] = tones[(draws[stages == stage] * len(tones)).astype(int)]
        targets = {"frequency": frequency, "is_target": frequency == self.target}
        tensors = {name: torch.from_numpy(values).float() for name, values in targets.items()}
        resets = torch.from_numpy(trials.number == 0)
        return Chunk(split, start, self.heard(frequency), resets, tensors, trials)

    def heard(self, frequency: np.ndarray) -> torch.Tensor:
        """Eq. 4.1, for [timesteps, 1] frequencies."""
        tones, which = np.unique(frequency[:, 0], return_inverse=True)
        distance = tones[:, None] - np.arange(len(self.channels))
        response = np.exp(-((distance / self.tuning_sd) ** 2) / 2)
        response[response < 1e-12] = 0  # Products of far tails would be slow, denormal numbers.
        return torch.from_numpy(response.astype(np.float32)[which])

    def describe(self) -> list[str]:
        return [f"Tones: development to trial {self.ends[0]:,}, then {len(self.ends) - 1} stage(s)"]
