"""Counter-based noise: a draw is a function of a key, a timestep and a unit's index.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), made normal by the Box-Muller
transform. Nothing depends on NumPy's or PyTorch's generators, which may change between versions.
"""

import hashlib
import math

import numpy as np

from datamodules.primitives.functions import cos_and_sin, log
from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.products import copy, zeros
from datamodules.primitives.simd import (
    LANES,
    Floats,
    Words,
    from_bits,
    high_product,
    lane_numbers,
    muladd,
    signed_value,
    sqrt,
    store,
    to_bits,
    words,
)

BURST = 4 * LANES
"""Draws come this many at a time."""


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
        table = np.empty((steps, width), np.float32)
        _fill_table(self.key, start, normal, noise_row(width), table)
        return table


def noise_row(width: int) -> np.ndarray:
    """Room for one timestep's draws, and for a vector load that starts at the last of them."""
    return zeros(width + BURST)


@inlined
def philox(key: int, a: Words, b: Words, c: Words, d: Words) -> tuple[Words, Words, Words, Words]:
    low, high = key, key >> 32
    for _ in range(10):
        a, b, c, d = (
            high_product(c, 0xCD9E8D57) ^ b ^ low,
            c * 0xCD9E8D57,
            high_product(a, 0xD2511F53) ^ d ^ high,
            a * 0xD2511F53,
        )
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return a, b, c, d


@inlined
def _bits(key: int, timestep: int, first_unit: int) -> tuple[Words, Words, Words, Words]:
    counter = lane_numbers() + (first_unit >> 2)
    return philox(key, counter, words(timestep), words(timestep >> 32), words(0))


@inlined
def _box_muller(radial: Words, angular: Words) -> tuple[Floats, Floats]:
    radius = sqrt(log(muladd(signed_value(radial >> 1), 2.0**-31, 2.0**-32)) * -2.0)
    cos, sin = cos_and_sin(signed_value(angular) * (math.pi * 2.0**-32))
    # The angle covers half the circle; the bit that the radius left over picks the half.
    return from_bits(to_bits(cos) ^ (radial << 31)) * radius, sin * radius


@inlined
def fill_normal(key: int, timestep: int, width: int, row: np.ndarray) -> None:
    for unit in range(0, width, BURST):
        a, b, c, d = _bits(key, timestep, unit)
        for place, draws in enumerate(_box_muller(a, b) + _box_muller(c, d)):
            store(row, unit + place * LANES, draws)


@inlined
def fill_uniform(key: int, timestep: int, width: int, row: np.ndarray) -> None:
    for unit in range(0, width, BURST):
        for place, bits in enumerate(_bits(key, timestep, unit)):
            store(row, unit + place * LANES, signed_value(bits >> 8) * 2.0**-24)


@kernel
def _fill_table(key: int, start: int, normal: bool, row: np.ndarray, table: np.ndarray) -> None:
    steps, width = table.shape
    for step in range(steps):
        if normal:
            fill_normal(key, start + step, width, row)
        else:
            fill_uniform(key, start + step, width, row)
        copy(row, table[step], width)
