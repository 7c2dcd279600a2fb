from typing import Any

import numpy as np
import torch

from impression import Chunk, Noise, Split, Stream


class Waves(Stream):
    """Two waves that travel round a ring of channels, in noise."""

    def __init__(self, channels: int = 16, noise: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.channels = [f"site{number}" for number in range(channels)]
        self.noise = noise

    def length(self, split: Split) -> int:
        return 20_000 if split == "train" else 500

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        # All is a function of the timestep, so chunks may be read in any size and order.
        time, count = np.arange(start, start + steps)[:, None], len(self.channels)
        place = 2 * np.pi * np.arange(count) / count
        waves = np.sin(place - time / 23) + 0.5 * np.sin(2 * place + time / 37)
        noise = self.noise * Noise(self.seed, "waves", split).normal(start, steps, count)
        stimulus, resets = torch.from_numpy(waves + noise).float(), torch.from_numpy(time == 0)
        return Chunk(split, start, stimulus, resets[:, 0])
