"""Draws which neurons are connected.

A checkpoint holds the seed and not the connections, so these draws must never change.
"""

import math
from typing import NamedTuple

import numpy as np

from impression_native.noise import Noise

_DRAWS_AT_ONCE = 2**20


class Pairs(NamedTuple):
    post: np.ndarray
    pre: np.ndarray


def by_chance(noise: Noise, chance: float, sources: int, selves: np.ndarray) -> Pairs:
    """Connect each pair with this chance. The result is sorted by source, and then by target.

    `selves` has, for each target, the source that it must not have, or -1.
    """
    targets = len(selves)
    expected, parts = chance * sources * targets, [Pairs(*np.zeros((2, 0), np.int32))]
    size, last, drawn = min(_DRAWS_AT_ONCE, int(1.1 * expected) + 64), -1.0, 0
    log_of_miss = math.log1p(-chance) if chance < 1 else -math.inf
    while expected and last < sources * targets:
        # The gaps between connections are geometric, so the pairs between them cost nothing.
        gaps = 1 + np.floor(np.log1p(-fractions(noise, drawn, size)) / log_of_miss)
        places = last + np.cumsum(gaps)
        last, drawn = places[-1], drawn + size
        pre, post = np.divmod(places[places < sources * targets].astype(np.int64), targets)
        allowed = selves[post] != pre if selves.max() >= 0 else slice(None)
        parts.append(Pairs(post[allowed].astype(np.int32), pre[allowed].astype(np.int32)))
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def by_inputs(noise: Noise, inputs: int, sources: int, selves: np.ndarray) -> Pairs:
    """Give each target this many different sources. The rest is as in `by_chance`."""
    chosen, drawn = np.empty((len(selves), inputs), np.int32), 0
    for has_self in False, True:
        rows = np.flatnonzero((selves >= 0) == has_self)
        step = max(1, _DRAWS_AT_ONCE // max(1, inputs))
        for block in (rows[first : first + step] for first in range(0, len(rows), step)):
            subsets, drawn = _subsets(noise, drawn, len(block), inputs, sources - has_self)
            chosen[block] = subsets + (has_self & (subsets >= selves[block, None]))
    order = np.argsort(chosen.ravel(), kind="stable")
    return Pairs((order // max(1, inputs)).astype(np.int32), chosen.ravel()[order])


def _subsets(noise: Noise, drawn: int, rows: int, size: int, among: int) -> tuple[np.ndarray, int]:
    """Rows of `size` different numbers below `among`, and how many draws have been used by then."""
    if 2 * size > among:  # Repeats would be common, so draw those that are left out.
        left_out, drawn = _subsets(noise, drawn, rows, among - size, among)
        kept = np.ones((rows, among), bool)
        np.put_along_axis(kept, left_out, False, 1)
        return np.nonzero(kept)[1].reshape(rows, size), drawn
    subsets, repeats = np.zeros((rows, size), np.int64), np.ones((rows, size), bool)
    while count := int(repeats.sum()):
        subsets[repeats] = among * fractions(noise, drawn, count)
        drawn += count
        subsets.sort(1)
        repeats = np.diff(subsets, axis=1, prepend=-1) == 0
    return subsets, drawn


def whole_numbers(noise: Noise, count: int, low: int, high: int) -> np.ndarray:
    """Draw evenly from `low` to `high`, with both included."""
    numbers = np.empty(count, np.int32)
    for first in range(0, count, _DRAWS_AT_ONCE):
        block = numbers[first : first + _DRAWS_AT_ONCE]
        block[...] = low + np.floor((high - low + 1) * fractions(noise, first, len(block)))
    return numbers


def fractions(noise: Noise, first: int, count: int) -> np.ndarray:
    """Uniform draws with 48 bits. The 24 of a float32 would favour some of many neurons."""
    high, low = noise.uniform(first, count, 2).T.astype(np.float64)
    fine: np.ndarray = high + low * 2.0**-24
    return fine
