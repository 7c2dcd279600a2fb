"""The stimuli on which the classic rules show their results."""

from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import check_range
from datamodules.readers.options import MOST_CHANNELS, unnamed_channels
from datamodules.stream import MOST_TIMESTEPS, Stream
from impression_native.noise import Noise


class Textbook(Stream):
    """A stream of a given size that starts from rest only once.

    Args:
        step_ms: The duration of a timestep.
        held_out_steps: The length of the validation split, and of the test split.
    """

    def __init__(self, step_ms: float = 1.0, held_out_steps: int = 2_000, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("data.step_ms", step_ms, above=0)
        check_range("data.held_out_steps", held_out_steps, least=2, most=MOST_TIMESTEPS)
        self.step_ms, self.held_out_steps = step_ms, held_out_steps

    def length(self, split: Split) -> int:
        return 200_000 if split == "train" else self.held_out_steps

    def _chunk(
        self, split: Split, start: int, stimulus: np.ndarray, **targets: np.ndarray
    ) -> Chunk:
        resets = torch.arange(start, start + len(stimulus)) == 0
        columns = {name: torch.tensor(v[:, None]).float() for name, v in targets.items()}
        return Chunk(split, start, torch.from_numpy(stimulus).float(), resets, columns)


class Steady(Textbook):
    """One channel that never changes, such as a firing rate.

    Args:
        level: Its value.
    """

    def __init__(self, level: float = 15.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("data.level", level, least=-1e30, most=1e30)
        self.channels, self.level = ["level"], level

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        return self._chunk(split, start, np.full((steps, 1), self.level, np.float32))


class Prototypes(Textbook):
    """A few fixed patterns in random order. The target `pattern` has each one's number.

    Args:
        channels: The size of a pattern.
        count: How many there are. Each is a bump on a ring of channels, and overlaps the next.
        peak: The height of a bump.
        hold_steps: For how many timesteps each is shown.
    """

    def __init__(
        self,
        channels: int = 16,
        count: int = 4,
        peak: float = 1.0,
        hold_steps: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.channels", channels, least=1, most=MOST_CHANNELS)
        check_range("data.count", count, least=1, most=1_000)
        check_range("data.peak", peak, above=0, most=1e30)
        check_range("data.hold_steps", hold_steps, least=1)
        self.channels, self.hold_steps = unnamed_channels(channels), hold_steps
        angles = 2 * np.pi * (np.arange(channels) / channels - np.arange(count)[:, None] / count)
        self.patterns = (peak * np.exp(count * (np.cos(angles) - 1))).astype(np.float32)

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        showing = np.arange(start, start + steps) // self.hold_steps
        first = start // self.hold_steps
        draws = Noise(self.seed, "prototypes", split).uniform(
            first, steps // self.hold_steps + 2, 1
        )
        which = (len(self.patterns) * draws[showing - first, 0].astype(float)).astype(int)
        return self._chunk(split, start, self.patterns[which], pattern=which)


class Waveform(Textbook):
    """The target `waveform`, a sum of three harmonics, and cues that say where its period stands.

    Args:
        period_steps: The length of a period.
        cues: The number of channels. Channel k is 1 during the k-th twentieth of each period.
    """

    def __init__(self, period_steps: int = 400, cues: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("data.period_steps", period_steps, least=20)
        check_range("data.cues", cues, least=1, most=20)
        self.channels, self.period_steps = [f"cue{k}" for k in range(cues)], period_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        step = np.arange(start, start + steps) % self.period_steps
        cues = (20 * step // self.period_steps)[:, None] == np.arange(len(self.channels))
        angle = 2 * np.pi * step / self.period_steps
        waveform = np.sin(angle) + np.sin(2 * angle) / 2 + np.sin(4 * angle) / 3
        return self._chunk(split, start, cues, waveform=waveform)
