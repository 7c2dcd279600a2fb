import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lit_models.vectors import functions
from lit_models.vectors.products import add_outer, drive, tile, untile, zeros
from lit_models.vectors.simd import LANES, load, store


@numba.njit
def _elementary(x, positive, out):
    for i in range(0, len(x), LANES):
        store(out[0], i, functions.tanh(load(x, i)))
        store(out[1], i, functions.log(load(positive, i)))


def test_elementary_functions_match_numpy():
    positive = np.geomspace(1e-20, 1e20, 2**16, dtype=np.float32)
    x = np.concatenate([positive[::2], -positive[::2]])
    x[:3] = np.nan, np.inf, -np.inf
    out = np.empty((2, len(x)), np.float32)
    _elementary(x, positive, out)
    np.testing.assert_allclose(out[0], np.tanh(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(out[1], np.log(positive.astype(float)), rtol=4e-7)


@numba.njit
def _exponentials(x, out):
    for i in range(0, len(x), LANES):
        store(out[0], i, functions.exp(load(x, i)))
        store(out[1], i, functions.sigmoid(load(x, i)))
        store(out[2], i, functions.softplus(load(x, i)))


def test_exponential_functions_match_numpy():
    positive = np.geomspace(1e-10, 79, 2**14, dtype=np.float32)
    x = np.concatenate([positive, -positive])
    _exponentials(x, out := np.empty((3, len(x)), np.float32))
    x = x.astype(float)
    truth = np.exp(x), 1 / (1 + np.exp(-x)), np.logaddexp(0, x)
    np.testing.assert_allclose(out, truth, rtol=1e-6)


@numba.njit
def _products(tiles, shape, post, change, pre, plain, updated):
    drive(tiles, shape, pre, plain)
    add_outer(tiles, shape, post, change)
    drive(tiles, shape, pre, updated)


@given(st.integers(1, 150), st.integers(1, 70))
def test_products_match_numpy(rows, columns):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, columns)).astype(np.float32)
    post, change, pre, plain, updated = map(zeros, (rows, columns, columns, rows, rows))
    post[:rows], (change[:columns], pre[:columns]) = (
        rng.normal(size=rows),
        rng.normal(size=(2, columns)),
    )
    tiles, after = tile(matrix), np.empty_like(matrix)
    _products(tiles, matrix.shape, post, change, pre, plain, updated)
    untile(tiles, after)
    np.testing.assert_allclose(after, matrix + np.outer(post[:rows], change[:columns]), atol=2e-6)
    np.testing.assert_allclose(plain[:rows], matrix @ pre[:columns], atol=3e-5)
    np.testing.assert_allclose(updated[:rows], after @ pre[:columns], atol=3e-5)
    assert not updated[rows:].any()
