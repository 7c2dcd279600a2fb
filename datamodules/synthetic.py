"""The artificial stimuli of Bredenberg et al. (2021), Eqs. 17-18."""

import math
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import check_range
from datamodules.primitives.jit import kernel
from datamodules.primitives.noise import Noise, Supply, row_start
from datamodules.primitives.products import copy, drive, tile, zeros
from datamodules.primitives.simd import LANES, load, muladd, store, tail
from datamodules.readers.options import MOST_CHANNELS
from datamodules.stream import MOST_TIMESTEPS, Stream


class LatentProcess(Stream):
    """AR(1) latents, mixed into channels by a fixed random matrix.

    Args:
        channels: The size of the stimulus.
        latents: The number of latent processes.
        decay: How much of its value a latent keeps from one timestep to the next.
        innovation: The standard deviation of what is added to a latent in each timestep.
        rotation: The angle in radians by which each pair of latents turns in a timestep.
        held_out_steps: The length of the validation split, and of the test split.
    """

    def __init__(
        self,
        channels: int = 100,
        latents: int = 20,
        decay: float = 0.975,
        innovation: float = math.sqrt(0.025),
        held_out_steps: int = 30_000,
        rotation: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.channels", channels, least=1, most=MOST_CHANNELS)
        check_range("data.latents", latents, least=1, most=1_000)
        check_range("data.decay", decay, least=0, most=0.9999)
        check_range("data.innovation", innovation, above=0)
        check_range("data.held_out_steps", held_out_steps, least=2, most=MOST_TIMESTEPS)
        check_range("data.rotation", rotation, least=0, most=math.pi)
        self.channels = [str(channel) for channel in range(channels)]
        self.latents = latents
        cos, sin = math.cos(rotation), math.sin(rotation)
        self.transition = decay * np.eye(latents)
        for i in range(0, latents - 1, 2):
            self.transition[i : i + 2, i : i + 2] = decay * np.array([[cos, -sin], [sin, cos]])
        self.innovation = innovation
        self.held_out_steps = held_out_steps
        # Each block starts from zero this long before its first timestep, by when that start is
        # forgotten to float32's precision. So blocks join up, and any can be made by itself.
        self._warm_up = math.ceil(math.log(1e-9) / math.log(max(decay, 0.5)))
        self._block = 8 * self._warm_up

    def open(self) -> None:
        draws = Noise(self.seed, "mixing").normal(0, len(self.channels), self.latents)
        self.mixing = draws / self.latents
        self._tiles = tile(self.transition), tile(self.mixing)

    def length(self, split: Split) -> int:
        return 2_000_000 if split == "train" else self.held_out_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        stimulus = np.empty((steps, len(self.channels)), np.float32)
        _generate(
            Supply.of(Noise(self.seed, "latents", split), self.latents),
            start,
            (self._block, self._warm_up),
            float(self.innovation),
            self._tiles,
            (zeros(self.latents), zeros(self.latents), zeros(len(self.channels))),
            stimulus,
        )
        resets = np.arange(start, start + steps) == 0
        return Chunk(split, start, torch.from_numpy(stimulus), torch.from_numpy(resets))

    def describe(self) -> list[str]:
        return [f"Synthetic stream: {self.latents} latents in {len(self.channels)} channels"]


@kernel
def _generate(
    noise: Supply,
    start: int,
    lengths: tuple[int, int],
    innovation: float,
    matrices: tuple[np.ndarray, np.ndarray],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    stimulus: np.ndarray,
) -> None:
    block, warm_up = lengths
    channels, size = stimulus.shape[1], noise.width
    transition, mixing = matrices
    latents, kept, mixed = scratch
    stop = start + len(stimulus)
    for first in range(start - start % block, stop, block):
        latents[:] = 0
        for timestep in range(first - warm_up, min(first + block, stop)):
            draws = tail(noise.draws, row_start(noise, timestep))
            drive(transition, (size, size), latents, kept)
            for i in range(0, size, LANES):
                store(latents, i, muladd(load(draws, i), innovation, load(kept, i)))
            if timestep >= max(first, start):
                drive(mixing, (channels, size), latents, mixed)
                copy(mixed, stimulus[timestep - start], channels)
