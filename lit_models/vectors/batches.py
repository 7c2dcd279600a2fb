"""Matrix products for a small batch, whose rows share each load of a weight.

A matrix is [strips of 16 postsynaptic neurons, pre, 16], and a batch is padded rows. Five rows at
a time fill the registers of AVX2. A row's result does not depend on which others are with it.
"""

import numpy as np

from lit_models.vectors.jit import inlined
from lit_models.vectors.simd import LANES, floats, item, load, muladd, store, total

_ROWS = 5


@inlined
def _five(first: int, last: int) -> tuple[int, ...]:
    """Past the end, the last row again."""
    end = last - 1
    return first, min(first + 1, end), min(first + 2, end), min(first + 3, end), min(first + 4, end)


@inlined
def _list_used(pre: np.ndarray, rows: tuple[int, ...], size: int, used: np.ndarray) -> int:
    """The columns that are not zero in all the rows, as most of an image's pixels are."""
    (a, b, c, d, e), count = rows, 0
    for j in range(size):
        used[count] = j
        count += (
            abs(pre[a, j]) + abs(pre[b, j]) + abs(pre[c, j]) + abs(pre[d, j]) + abs(pre[e, j]) != 0
        )
    return count


@inlined
def drive_rows(
    strips: np.ndarray, pre: np.ndarray, out: np.ndarray, first: int, last: int, used: np.ndarray
) -> None:
    """out[row] = W pre[row], for the rows [first, last). `used` is room for a number per column."""
    size, width = strips.shape[1], pre.shape[1]
    for row in range(first, last, _ROWS):
        a, b, c, d, e = rows = _five(row, last)
        count = _list_used(pre, rows, size, used)
        for strip in range(len(strips)):
            p = q = r = s = t = floats(0.0)
            for k in range(count):
                j = used[k]
                weights = load(strips, (strip * size + j) * LANES)
                p = muladd(weights, item(pre, a * width + j), p)
                q = muladd(weights, item(pre, b * width + j), q)
                r = muladd(weights, item(pre, c * width + j), r)
                s = muladd(weights, item(pre, d * width + j), s)
                t = muladd(weights, item(pre, e * width + j), t)
            for k, sums in enumerate((p, q, r, s, t)):
                store(out, rows[k] * out.shape[1] + strip * LANES, sums)


@inlined
def add_outers(
    strips: np.ndarray, post: np.ndarray, pre: np.ndarray, scale: float, used: np.ndarray
) -> None:
    """W += scale postᵀ pre."""
    size, width, last = strips.shape[1], pre.shape[1], len(post)
    for row in range(0, last, _ROWS):
        a, b, c, d, e = rows = _five(row, last)
        count = _list_used(pre, rows, size, used)
        for strip in range(len(strips)):
            i, stride = strip * LANES, post.shape[1]
            p = load(post, a * stride + i) * scale
            q = load(post, b * stride + i) * (scale * (b > a))
            r = load(post, c * stride + i) * (scale * (c > b))
            s = load(post, d * stride + i) * (scale * (d > c))
            t = load(post, e * stride + i) * (scale * (e > d))
            for k in range(count):
                j = used[k]
                change = muladd(q, item(pre, b * width + j), p * item(pre, a * width + j))
                change = muladd(r, item(pre, c * width + j), change)
                change = muladd(s, item(pre, d * width + j), change)
                change = muladd(t, item(pre, e * width + j), change)
                at = (strip * size + j) * LANES
                store(strips, at, load(strips, at) + change)


@inlined
def drive_back(
    strips: np.ndarray, post: np.ndarray, out: np.ndarray, size: int, first: int, last: int
) -> None:
    """out[row, :size] = Wᵀ post[row], for the rows [first, last)."""
    stride = post.shape[1]
    for row in range(first, last, _ROWS):
        a, b, c, d, e = rows = _five(row, last)
        for j in range(size):
            p = q = r = s = t = floats(0.0)
            for strip in range(len(strips)):
                weights, i = load(strips, (strip * strips.shape[1] + j) * LANES), strip * LANES
                p = muladd(weights, load(post, a * stride + i), p)
                q = muladd(weights, load(post, b * stride + i), q)
                r = muladd(weights, load(post, c * stride + i), r)
                s = muladd(weights, load(post, d * stride + i), s)
                t = muladd(weights, load(post, e * stride + i), t)
            for k, sums in enumerate((p, q, r, s, t)):
                out[rows[k], j] = total(sums)
