import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from datamodules.primitives import functions
from datamodules.primitives.noise import Noise, Supply, philox, row_start
from datamodules.primitives.products import drive, tile, untile, update_and_drive, zeros
from datamodules.primitives.simd import LANES, from_bits, load, store, words


@numba.njit
def _elementary(x, positive, angle, out):
    for i in range(0, len(x), LANES):
        store(out[0], i, functions.tanh(load(x, i)))
        store(out[1], i, functions.log(load(positive, i)))
        cos, sin = functions.cos_and_sin(load(angle, i))
        store(out[2], i, cos)
        store(out[3], i, sin)


def test_elementary_functions_match_numpy():
    positive = np.geomspace(1e-20, 1e20, 2**16, dtype=np.float32)
    x = np.concatenate([positive[::2], -positive[::2]])
    x[:3] = np.nan, np.inf, -np.inf
    angle = np.linspace(-np.pi / 2, np.pi / 2, len(x), dtype=np.float32)
    out = np.empty((4, len(x)), np.float32)
    _elementary(x, positive, angle, out)
    np.testing.assert_allclose(out[0], np.tanh(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(out[1], np.log(positive.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(out[2:], [np.cos(angle), np.sin(angle)], atol=3e-7)


@numba.njit
def _exponentials(x, out):
    for i in range(0, len(x), LANES):
        store(out[0], i, functions.exp(load(x, i)))
        store(out[1], i, functions.expm1(load(x, i)))
        store(out[2], i, functions.sigmoid(load(x, i)))
        store(out[3], i, functions.softplus(load(x, i)))


def test_exponential_functions_match_numpy():
    positive = np.geomspace(1e-10, 79, 2**14, dtype=np.float32)
    x = np.concatenate([positive, -positive])
    _exponentials(x, out := np.empty((4, len(x)), np.float32))
    x = x.astype(float)
    truth = np.exp(x), np.expm1(x), 1 / (1 + np.exp(-x)), np.logaddexp(0, x)
    np.testing.assert_allclose(out, truth, rtol=1e-6)


@numba.njit
def _products(tiles, shape, post, change, pre, plain, updated):
    drive(tiles, shape, pre, plain)
    update_and_drive(tiles, shape, post, change, pre, updated)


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


@numba.njit
def _philox(key, counter, out):
    bits = words(counter[0]), words(counter[1]), words(counter[2]), words(counter[3])
    one, other = philox(key, bits, bits)
    for place, word in enumerate(one + other):
        store(out, place * LANES, from_bits(word))


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [  # The known answers published with Random123.
        (0, (0, 0, 0, 0), "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        (-1, (0xFFFFFFFF,) * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            0x299F31D0_A4093822,
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_known_answers(key, counter, answer):
    out = zeros(8 * LANES)
    _philox(key, counter, out)
    assert [f"{word:08x}" for word in out.view(np.uint32)[::LANES]] == 2 * answer.split()


def test_noise_has_the_right_distribution():
    normal = Noise(0).normal(0, 40_000, 100).ravel()
    assert stats.kstest(normal, "norm").pvalue > 0.001
    assert stats.normaltest(normal.astype(float)).pvalue > 0.001
    beyond = int((np.abs(normal) > 4).sum())
    assert stats.binomtest(beyond, len(normal), 2 * stats.norm.sf(4)).pvalue > 0.001
    uniform = Noise(1).uniform(0, 10_000, 100).ravel()
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    assert uniform.min() >= 0 and uniform.max() < 1


@pytest.mark.parametrize("moment", [1, 2])
def test_noise_is_independent_across_units_timesteps_replicas_and_seeds(moment):
    steps = 50_000
    tables = [Noise(*labels).normal(0, steps, 128) for labels in [(0, 0), (0, 1), (1, 0)]]
    tables += [Noise(0, 0).normal(start, steps, 128) for start in (1, 2**39)]
    correlation = np.corrcoef(np.hstack(tables).T ** moment)
    scores = correlation[np.triu_indices_from(correlation, 1)] * np.sqrt(steps)
    assert np.abs(scores).max() < 5.5  # 200,000 pairs
    assert scores.std() == pytest.approx(1, abs=0.01)


@numba.njit
def _rows(supply, start, out):
    for step in range(len(out)):
        at = row_start(supply, start + step)
        out[step] = supply.draws[at : at + supply.width]


@given(st.integers(-1000, 10**12), st.integers(0, 50), st.integers(1, 400))
def test_a_row_is_the_same_however_it_is_reached(start, skip, width):
    whole = Noise(3).normal(start, skip + 40, width)
    np.testing.assert_array_equal(Noise(3).normal(start + skip, 40, width), whole[skip:])
    supplied = np.empty_like(whole)
    _rows(Supply.of(Noise(3), width), start, supplied)
    np.testing.assert_array_equal(supplied, whole)
