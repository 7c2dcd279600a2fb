"""Counter-based noise: a draw is a function of a key and of its place in the sequence.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), made normal by the Box-Muller
transform. Nothing depends on NumPy's or PyTorch's generators, which may change between versions.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from datamodules.primitives.functions import cos_and_sin, log
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.products import padded, zeros
from datamodules.primitives.simd import (
    LANES,
    Words,
    from_bits,
    high_product,
    lane_numbers,
    load,
    muladd,
    signed_value,
    sqrt,
    store,
    to_bits,
    words,
)

_BURST = 4 * LANES  # One pass of Philox makes this many draws.
_BLOCK = 1024
_Bits = tuple[Words, Words, Words, Words]


class Noise:
    """An endless table of draws, a row per timestep. Different labels give independent tables."""

    def __init__(self, *labels: int | str) -> None:
        digest = hashlib.sha256("/".join(map(str, labels)).encode()).digest()
        self.key = int.from_bytes(digest[:8], "little", signed=True)

    def normal(self, start: int, steps: int, width: int) -> np.ndarray:
        """Rows [start, start + steps) of standard normal draws."""
        return self._table(start, steps, width, normal=True)

    def uniform(self, start: int, steps: int, width: int) -> np.ndarray:
        """The same in [0, 1). It reuses the bits of `normal`, so take only one of the two."""
        return self._table(start, steps, width, normal=False)

    def _table(self, start: int, steps: int, width: int, normal: bool) -> np.ndarray:
        skip = start * width % _BURST
        draws = zeros(padded(skip + steps * width, 2 * _BURST))
        _fill(self.key, start * width - skip, normal, draws)
        return draws[skip : skip + steps * width].reshape(steps, width)


class Supply(NamedTuple):
    """The rows of a `Noise` table for a kernel, drawn a block at a time."""

    key: int
    width: int
    silent: bool
    normal: bool
    draws: np.ndarray
    first: np.ndarray
    """Where in the sequence `draws` starts."""

    @classmethod
    def of(cls, noise: Noise | None, width: int, normal: bool = True) -> "Supply":
        """Without noise, every row is zero."""
        draws = zeros(padded(max(_BLOCK, 8 * width), 2 * _BURST))
        first = zeros(2).view(np.int64)
        first[0] = 2**62
        return cls(noise.key if noise else 0, width, noise is None, normal, draws, first)


@inlined
def row_start(supply: Supply, timestep: int) -> int:
    """Where in `draws` a timestep's draws start. A vector load may start at any."""
    if supply.silent:
        return 0
    wanted = timestep * supply.width
    if not 0 <= wanted - supply.first[0] <= len(supply.draws) - supply.width - LANES:
        supply.first[0] = wanted & -_BURST
        _fill(supply.key, supply.first[0], supply.normal, supply.draws)
    return wanted - supply.first[0]


@inlined
def _round(words: _Bits, key: int, number: int) -> _Bits:
    a, b, c, d = words
    return (
        high_product(c, 0xCD9E8D57) ^ b ^ (key + number * 0x9E3779B9),
        c * 0xCD9E8D57,
        high_product(a, 0xD2511F53) ^ d ^ ((key >> 32) + number * 0xBB67AE85),
        a * 0xD2511F53,
    )


@inlined
def philox(key: int, one: _Bits, other: _Bits) -> tuple[_Bits, _Bits]:
    """Two sets of counters at once, since each waits on its own multiplications."""
    for number in range(10):
        one, other = _round(one, key, number), _round(other, key, number)
    return one, other


@inlined
def _counters(place: int) -> _Bits:
    burst = place // _BURST
    return words(burst), words(burst >> 32), lane_numbers(), words(0)


@kernel
def _fill(key: int, first: int, normal: bool, draws: np.ndarray) -> None:
    # Short loops, one for each stage, let the processor overlap their iterations.
    for i in range(0, len(draws), 2 * _BURST):
        one, other = philox(key, _counters(first + i), _counters(first + i + _BURST))
        for place, bits in enumerate(one + other):
            store(draws, i + place * LANES, from_bits(bits))
    if not normal:
        for i in range(0, len(draws), LANES):
            store(draws, i, signed_value(to_bits(load(draws, i)) >> 8) * 2.0**-24)
        return
    for i in range(0, len(draws), 2 * LANES):
        radial = to_bits(load(draws, i))
        radius = sqrt(log(muladd(signed_value(radial >> 1), 2.0**-31, 2.0**-32)) * -2.0)
        # The angle covers half the circle; the bit that the radius left over picks the half.
        store(draws, i, from_bits(to_bits(radius) ^ (radial << 31)))
    for i in range(0, len(draws), 2 * LANES):
        cos, sin = cos_and_sin(signed_value(to_bits(load(draws, i + LANES))) * (math.pi / 2**32))
        radius = load(draws, i)
        store(draws, i, radius * cos)
        store(draws, i + LANES, radius * sin)
