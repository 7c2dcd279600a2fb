import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from impression_native.assembly import INDEX, POINTER, Assembly, Type
from impression_native.jit import assemble, compile_native
from impression_native.noise import BURST, Noise, filler, filler_text, philox
from impression_native.numpy_noise import draws_in_numpy


@pytest.mark.parametrize("lanes", [8, 16, 32])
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
def test_philox_gives_the_known_answers(key, counter, answer, lanes):
    code = Assembly(key=INDEX, words=POINTER)
    places = [code.arguments[1].at(i * lanes) for i in range(4)]
    loaded = tuple(place.load(Type("i32", lanes)) for place in places)
    for place, word in zip(places, philox(code.arguments[0], loaded), strict=True):
        place.store(word)
    words = np.ones((4, lanes), np.uint32)
    words[:, 5] = counter
    compile_native(str(code))(key, words.ctypes.data)
    assert [f"{word:08x}" for word in words[:, 5]] == answer.split()


@given(st.integers(0, 1000), st.integers(-(2**50), 2**50))
def test_draws_match_numpy(seed, start):
    noise = Noise(seed)
    uniform, normal = (draws_in_numpy(noise.key, 32 * start, 320, kind) for kind in (False, True))
    np.testing.assert_array_equal(noise.uniform(start, 10, 32).ravel(), uniform)
    np.testing.assert_allclose(noise.normal(start, 10, 32).ravel(), normal, atol=2e-6)


@pytest.mark.parametrize(
    ("start", "normal", "uniform"),
    [
        (0, 1.3074803352355957, 0.4225258231163025),
        (-5, 0.9832013845443726, 0.7096279859542847),
        (2**41 + 3, -0.1350078135728836, 0.6242926120758057),
    ],
)
def test_draws_keep_their_values(start, normal, uniform):
    assert Noise(7, "pinned").normal(start, 1, 3)[0, 0] == normal
    assert Noise(7, "pinned").uniform(start, 1, 3)[0, 0] == uniform


def test_a_table_keeps_its_bits():
    """A resume is exact only while this holds. It takes a fused multiply-add."""
    table = Noise(7, "pinned").normal(-500, 1000, 100)
    assert hashlib.sha256(table.tobytes()).hexdigest().startswith("596ef9bba8729096")


@pytest.mark.parametrize("normal", [False, True])
@pytest.mark.parametrize("bursts", [0, 1, 3])
def test_the_filler_writes_just_what_it_is_asked_for(normal, bursts):
    noise, count = Noise(2), bursts * BURST
    draws = np.full(count + 2, np.nan, np.float32)
    filler()(noise.key, -BURST, normal, draws[1:].ctypes.data, count)
    table = (noise.normal if normal else noise.uniform)(-BURST, count, 1)
    np.testing.assert_array_equal(draws, [np.nan, *table.ravel(), np.nan])


def test_the_filler_assembles_for_arm():
    assert assemble(filler_text(), "aarch64-unknown-linux-gnu").startswith(b"\x7fELF")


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


@given(st.integers(-1000, 10**12), st.integers(0, 50), st.integers(1, 400))
def test_a_row_is_the_same_however_it_is_reached(start, skip, width):
    whole = Noise(3).normal(start, skip + 40, width)
    np.testing.assert_array_equal(Noise(3).normal(start + skip, 40, width), whole[skip:])
