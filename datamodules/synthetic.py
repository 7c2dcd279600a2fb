"""The artificial stimuli of Bredenberg et al. (2021), Eqs. 17-18."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import check_range
from datamodules.readers.options import MOST_CHANNELS
from datamodules.stream import MOST_TIMESTEPS, Stream
from impression_native.assembly import FLOAT, INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, jit_failure, vector_lanes
from impression_native.noise import BURST, Noise, filler

_DRAWS = 32 * BURST  # Made at a time. They must hold a timestep's, wherever in a burst those start.
_MOST_VECTORS = 7  # In a tile. Each has two sums, and all must fit in 16 registers.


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
        self._generator = _Generator(self.transition, self.innovation, self.mixing)

    def length(self, split: Split) -> int:
        return 2_000_000 if split == "train" else self.held_out_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        noise = Noise(self.seed, "latents", split)
        run = self._run_in_numpy if jit_failure() else self._generator.run
        stimulus = run(noise, start, steps, self._block, self._warm_up)
        resets = np.arange(start, start + steps) == 0
        return Chunk(split, start, torch.from_numpy(stimulus), torch.from_numpy(resets))

    def describe(self) -> list[str]:
        return [f"Synthetic stream: {self.latents} latents in {len(self.channels)} channels"]

    def _run_in_numpy(
        self, noise: Noise, start: int, steps: int, block: int, warm_up: int
    ) -> np.ndarray:
        """What `_Generator.run` gives, to rounding."""
        rows, origin = [], start - start % block
        for first in range(origin, start + steps, block):
            latents = np.zeros(self.latents)
            length = warm_up + min(block, start + steps - first)
            for step, draws in enumerate(noise.normal(first - warm_up, length, self.latents)):
                latents = self.transition @ latents + self.innovation * draws
                if step >= warm_up:
                    rows.append(self.mixing @ latents)
        return np.array(rows[start - origin :], np.float32).reshape(steps, len(self.channels))


class _Generator:
    """The process's matrices, in the layout that its compiled loop reads."""

    def __init__(self, transition: np.ndarray, innovation: float, mixing: np.ndarray) -> None:
        self.channels, latents = mixing.shape
        self.layout = layout = _Layout.of(self.channels, latents)
        # A latent hears only itself and the other of its pair.
        self.factors = _zeros(3, layout.padded_latents)
        each, paired = np.arange(latents), np.arange(latents - latents % 2)
        self.factors[0, each] = transition[each, each]
        self.factors[1, paired] = transition[paired, paired ^ 1]
        self.factors[2, each] = innovation
        padded = np.zeros((layout.tiles * layout.tile, 2 * layout.pairs), np.float32)
        padded[: self.channels, :latents] = mixing
        self.weights = _zeros(layout.tiles, 2 * layout.pairs, layout.tile)
        self.weights[:] = padded.reshape(layout.tiles, layout.tile, -1).swapaxes(1, 2)

    def run(self, noise: Noise, start: int, steps: int, block: int, warm_up: int) -> np.ndarray:
        layout, fill = self.layout, filler()
        # The last tile of a row spills into the next row, which is written after it.
        stimulus = np.empty(steps * self.channels + layout.tiles * layout.tile, np.float32)
        arrays = self.factors, self.weights, _zeros(layout.padded_latents), _zeros(_DRAWS), stimulus
        times = start - start % block, start, start + steps, block, warm_up
        _compiled(layout)(fill.address, noise.key, *times, *(a.ctypes.data for a in arrays))
        return stimulus[: steps * self.channels].reshape(steps, self.channels)


class _Layout(NamedTuple):
    """Channels are mixed a tile at a time, and latents a pair at a time."""

    channels: int
    latents: int
    lanes: int
    padded_latents: int
    pairs: int
    tiles: int
    tile: int

    @classmethod
    def of(cls, channels: int, latents: int) -> "_Layout":
        lanes = vector_lanes()
        tiles = math.ceil(channels / (_MOST_VECTORS * lanes))
        tile = math.ceil(channels / (tiles * lanes)) * lanes
        padded_latents, pairs = math.ceil(latents / lanes) * lanes, math.ceil(latents / 2)
        return cls(channels, latents, lanes, padded_latents, pairs, tiles, tile)


@cache
def _compiled(layout: _Layout) -> Native:
    code = Assembly(
        fill=POINTER,
        **dict.fromkeys(["key", "origin", "start", "stop", "block", "warm_up"], INDEX),
        **dict.fromkeys(["factors", "weights", "latents", "draws", "stimulus"], POINTER),
    )
    fill, key, origin, start, stop, block, warm_up, *arrays = code.arguments
    factors, weights, latents, draws, stimulus = arrays

    def run_block(number: Value) -> None:
        first = origin + number * block
        end = (first + block < stop).choose(first + block, stop)
        shown = (first < start).choose(start, first)

        def step(i: Value, held: Value) -> list[Value]:
            """`draws` starts at the place `held` in the sequence."""
            timestep = first - warm_up + i
            wanted = timestep * layout.latents
            spent = i.equals(0) | (wanted - held > _DRAWS - layout.padded_latents)
            held = spent.choose(wanted & -BURST, held)
            code.when(spent, lambda: code.call(fill, key, held, i.like(1), draws, i.like(_DRAWS)))
            _advance(layout, factors, draws.at(wanted - held), latents)
            row = stimulus.at((timestep - start) * layout.channels)
            code.when(timestep >= shown, lambda: _mix(layout, weights, latents, row))
            return [held]

        latents.store(code.constant(Type("float", layout.padded_latents), 0))
        code.loop(end - first + warm_up, step, [first])

    code.loop((stop - origin + block - 1) / block, run_block)
    return compile_native(str(code))


def _advance(layout: _Layout, factors: Value, draws: Value, latents: Value) -> None:
    floats = Type("float", layout.lanes)

    def vector(number: Value) -> None:
        i = number * layout.lanes
        own, other, innovation = (
            factors.at(i).at(row * layout.padded_latents).load(floats) for row in range(3)
        )
        before = latents.at(i).load(floats)
        kept = own * before + other * before.shuffle([lane ^ 1 for lane in range(layout.lanes)])
        latents.at(i).store(draws.at(i).load(floats).muladd(innovation, kept))

    latents.code.loop(layout.padded_latents // layout.lanes, vector)


def _mix(layout: _Layout, weights: Value, latents: Value, row: Value) -> None:
    """Even and odd latents are summed apart, which hides the latency of a multiply-add."""
    code, floats = row.code, Type("float", layout.lanes)
    vectors = range(0, layout.tile, layout.lanes)

    def mix_tile(tile: Value) -> None:
        def add_pair(pair: Value, *sums: Value) -> list[Value]:
            both = weights.at((tile * layout.pairs + pair) * (2 * layout.tile))
            terms = []
            for k in range(2):
                latent = latents.at(pair * 2).at(k).load(FLOAT).spread(layout.lanes)
                terms += [(both.at(k * layout.tile + i).load(floats), latent) for i in vectors]
            return [w.muladd(x, total) for (w, x), total in zip(terms, sums, strict=True)]

        sums = code.loop(layout.pairs, add_pair, [code.constant(floats, 0)] * (2 * len(vectors)))
        for k, i in enumerate(vectors):
            row.at(tile * layout.tile).at(i).store(sums[k] + sums[k + len(vectors)])

    code.loop(layout.tiles, mix_tile)


def _zeros(*shape: int) -> np.ndarray:
    """Unlike NumPy's, PyTorch's memory starts on a cache line."""
    return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()
