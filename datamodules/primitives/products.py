"""Matrix-vector products and outer-product updates, and the memory layout that they need.

Vectors are padded with zeros to whole lanes. A matrix is cut into tiles of 16 postsynaptic neurons,
each stored presynaptic-major, so a product reads memory once, in order, and sums no lanes.
"""

import numpy as np

from datamodules.primitives.jit import inlined
from datamodules.primitives.simd import LANES, Floats, floats, item, load, muladd, store

_CHAINS = 4  # Independent running sums, to hide the latency of a multiply-add.


def padded(size: int, unit: int = LANES) -> int:
    return -(-size // unit) * unit


def zeros(size: int) -> np.ndarray:
    """A vector of at least this size that starts on a cache line and fills whole lanes."""
    memory = np.zeros(padded(size) + LANES, np.float32)
    skip = -memory.ctypes.data % (4 * LANES) // 4
    return memory[skip : skip + padded(size)]


def tiled_size(post: int, pre: int) -> int:
    return padded(post) * padded(pre, _CHAINS)


def tile(matrix: np.ndarray) -> np.ndarray:
    """A [post, pre] matrix in the layout of `drive`."""
    post, pre = matrix.shape
    whole = np.zeros((padded(post), padded(pre, _CHAINS)), np.float32)
    whole[:post, :pre] = matrix
    return whole.reshape(-1, LANES, whole.shape[1]).swapaxes(1, 2).ravel()


def untile(tiles: np.ndarray, post: int, pre: int) -> np.ndarray:
    """The [post, pre] matrix at the start of `tiles`."""
    columns = padded(pre, _CHAINS)
    whole = tiles[: tiled_size(post, pre)].reshape(-1, columns, LANES).swapaxes(1, 2)
    return whole.reshape(-1, columns)[:post, :pre]


@inlined
def copy(source: np.ndarray, target: np.ndarray, size: int) -> None:
    """Copy exactly `size` values, so either side may be unpadded."""
    if size < LANES:
        for i in range(size):
            target[i] = source[i]
        return
    for i in range(0, size - LANES, LANES):
        store(target, i, load(source, i))
    store(target, size - LANES, load(source, size - LANES))


@inlined
def drive(tiles: np.ndarray, pre: np.ndarray, pre_size: int, out: np.ndarray) -> None:
    """out = W pre."""
    at = 0
    for i in range(0, len(out), LANES):
        a = b = c = d = floats(0.0)
        for j in range(0, pre_size, _CHAINS):
            a = muladd(load(tiles, at), item(pre, j), a)
            b = muladd(load(tiles, at + LANES), item(pre, j + 1), b)
            c = muladd(load(tiles, at + 2 * LANES), item(pre, j + 2), c)
            d = muladd(load(tiles, at + 3 * LANES), item(pre, j + 3), d)
            at += _CHAINS * LANES
        store(out, i, (a + b) + (c + d))


@inlined
def _changed(tiles: np.ndarray, at: int, post: Floats, pre: float) -> Floats:
    weights = muladd(post, pre, load(tiles, at))
    store(tiles, at, weights)
    return weights


@inlined
def update_and_drive(
    tiles: np.ndarray,
    change_post: np.ndarray,
    change_pre: np.ndarray,
    pre: np.ndarray,
    pre_size: int,
    out: np.ndarray,
) -> None:
    """W += change_post change_preᵀ, then out = W pre: bit for bit, but in one pass over W."""
    at = 0
    for i in range(0, len(out), LANES):
        post = load(change_post, i)
        a = b = c = d = floats(0.0)
        for j in range(0, pre_size, _CHAINS):
            first = _changed(tiles, at, post, item(change_pre, j))
            second = _changed(tiles, at + LANES, post, item(change_pre, j + 1))
            third = _changed(tiles, at + 2 * LANES, post, item(change_pre, j + 2))
            fourth = _changed(tiles, at + 3 * LANES, post, item(change_pre, j + 3))
            a = muladd(first, item(pre, j), a)
            b = muladd(second, item(pre, j + 1), b)
            c = muladd(third, item(pre, j + 2), c)
            d = muladd(fourth, item(pre, j + 3), d)
            at += _CHAINS * LANES
        store(out, i, (a + b) + (c + d))
