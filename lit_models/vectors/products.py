"""Matrix-vector products and outer-product updates, and the memory layout that they need.

Vectors are padded with zeros to whole lanes. A matrix is cut into tiles of up to 64 postsynaptic
neurons, each stored presynaptic-major. So a product reads memory once and in order, keeps its sums
in registers, and spreads each presynaptic value over the lanes once for four vectors of weights.
"""

import numpy as np

from lit_models.vectors.jit import inlined
from lit_models.vectors.simd import LANES, Floats, floats, item, load, muladd, store, total

_TILE = 4 * LANES
_Four = tuple[Floats, Floats, Floats, Floats]


def padded(size: int, unit: int = LANES) -> int:
    return -(-size // unit) * unit


def zeros(size: int) -> np.ndarray:
    """A vector of at least this size that starts on a cache line and fills whole lanes."""
    margin = 4 * LANES  # Threads slow each other down if their vectors lie close together.
    memory = np.zeros(padded(size) + LANES + 2 * margin, np.float32)
    skip = margin + -memory.__array_interface__["data"][0] % (4 * LANES) // 4
    return memory[skip : skip + padded(size)]


def tiled_size(post: int, pre: int) -> int:
    return padded(post) * padded(pre, 2)


def tile(matrix: np.ndarray) -> np.ndarray:
    """A [post, pre] matrix in the layout of `drive`."""
    tiles = zeros(tiled_size(*matrix.shape))
    for rows, view in _views(tiles, *matrix.shape):
        view[:] = matrix[rows]
    return tiles


def untile(tiles: np.ndarray, matrix: np.ndarray) -> None:
    """The reverse of `tile`."""
    for rows, view in _views(tiles, *matrix.shape):
        matrix[rows] = view


def _views(tiles: np.ndarray, post: int, pre: int) -> list[tuple[slice, np.ndarray]]:
    views, columns = [], padded(pre, 2)
    for first in range(0, post, _TILE):
        rows = min(_TILE, post - first)
        one = tiles[first * columns : (first + padded(rows)) * columns].reshape(columns, -1)
        views.append((slice(first, first + rows), one[:pre, :rows].T))
    return views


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
def drive(tiles: np.ndarray, shape: tuple[int, int], pre: np.ndarray, out: np.ndarray) -> None:
    """out = W pre."""
    post_size, pre_size = shape
    for first in range(0, post_size, _TILE):
        # A constant width in each branch lets the compiler drop the tests on it.
        if post_size - first > 3 * LANES:
            _tile_product(tiles, pre, out, first, 4, pre_size)
        elif post_size - first > 2 * LANES:
            _tile_product(tiles, pre, out, first, 3, pre_size)
        elif post_size - first > LANES:
            _tile_product(tiles, pre, out, first, 2, pre_size)
        else:
            _tile_product(tiles, pre, out, first, 1, pre_size)


@inlined
def strip(shape: tuple[int, int], i: int) -> tuple[int, int]:
    """Where the weights onto the 16 neurons from `i` start, and their stride along `pre`."""
    post_size, pre_size = shape
    first = i - i % _TILE
    stride = min(_TILE, (post_size - first + LANES - 1) & -LANES)
    return first * (pre_size + (pre_size & 1)) + i - first, stride


@inlined
def place(shape: tuple[int, int], post: int, pre: int) -> int:
    """Where one weight is."""
    at, stride = strip(shape, post & -LANES)
    return at + pre * stride + post % LANES


@inlined
def add_outer(tiles: np.ndarray, shape: tuple[int, int], post: np.ndarray, pre: np.ndarray) -> None:
    """W += post preᵀ."""
    for i in range(0, shape[0], LANES):
        at, stride = strip(shape, i)
        factor = load(post, i)
        for j in range(shape[1]):
            store(tiles, at, muladd(factor, item(pre, j), load(tiles, at)))
            at += stride


@inlined
def dot(one: np.ndarray, other: np.ndarray, size: int) -> float:
    """One of the two must be zero in its padding."""
    sums = floats(0.0)
    for i in range(0, size, LANES):
        sums = muladd(load(one, i), load(other, i), sums)
    return total(sums)


@inlined
def _tile_product(
    tiles: np.ndarray, pre: np.ndarray, out: np.ndarray, first: int, width: int, pre_size: int
) -> None:
    zero = floats(0.0)
    even = odd = zero, zero, zero, zero  # Two chains hide the latency of a multiply-add.
    at = first * (pre_size + (pre_size & 1))
    for j in range(0, pre_size, 2):
        even = _add_row(even, tiles, at, width, item(pre, j))
        odd = _add_row(odd, tiles, at + width * LANES, width, item(pre, j + 1))
        at += 2 * width * LANES
    for k in range(width):
        store(out, first + k * LANES, even[k] + odd[k])


@inlined
def _add_row(sums: _Four, tiles: np.ndarray, at: int, width: int, pre: float) -> _Four:
    a, b, c, d = sums
    return (
        muladd(load(tiles, at), pre, a),
        muladd(load(tiles, at + LANES), pre, b) if width > 1 else b,
        muladd(load(tiles, at + 2 * LANES), pre, c) if width > 2 else c,
        muladd(load(tiles, at + 3 * LANES), pre, d) if width > 3 else d,
    )
