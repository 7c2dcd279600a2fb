import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from datamodules.stream import Cursor
from datamodules.synthetic import LatentProcess
from impression_native.noise import Noise


def opened(**options):
    stream = LatentProcess(**options)
    stream.open()
    return stream


def test_blocks_join_into_one_autoregressive_process():
    stream = opened(channels=7, latents=3)
    innovations = np.sqrt(0.025) * Noise(0, "latents", "train").normal(-2000, 32_000, 3)
    latents = lfilter([1], [1, -0.975], innovations, axis=0)[2000:]
    stimulus = stream.read("train", 0, 30_000).stimulus
    np.testing.assert_allclose(stimulus, latents @ stream.mixing.T, atol=5e-6)


def test_mixing_has_the_published_scale_and_splits_differ():
    stream = opened()
    assert stream.mixing.std() == pytest.approx(1 / 20, rel=0.05)
    firsts = {float(stream.read(split, 0, 1).stimulus[0, 0]) for split in ("train", "val", "test")}
    assert len(firsts) == 3


@given(st.integers(0, 10**12), st.integers(0, 9000), st.integers(1, 9000))
def test_timesteps_do_not_depend_on_where_reading_starts(start, skip, steps):
    stream = opened(channels=17, latents=3)
    whole = stream.read("train", start, skip + steps)
    assert stream.read("train", start + skip, steps).stimulus.equal(whole.stimulus[skip:])


@given(st.integers(0, 500), st.integers(1, 200), st.integers(1, 90), st.integers(1, 90))
def test_spans_cover_the_rest_of_the_pass_and_end_at_every_pause(position, length, batch, pause):
    spans = list(Cursor(position, pause).spans(length, batch))
    end = (position // length + 1) * length
    assert [t for start, stop in spans for t in range(start, stop)] == list(range(position, end))
    assert all(
        stop - start <= batch and start // pause == (stop - 1) // pause for start, stop in spans
    )


def test_rotating_latents_have_the_closed_form_autocorrelation():
    series = opened(channels=40, latents=4, rotation=0.3).read("train", 0, 200_000).stimulus.numpy()
    measured = [(series[lag:] * series[:-lag]).mean() / series.var() for lag in (1, 5, 10)]
    np.testing.assert_allclose(
        measured, [0.975**k * np.cos(0.3 * k) for k in (1, 5, 10)], atol=0.02
    )


@pytest.mark.parametrize(("channels", "latents"), [(1, 1), (57, 17), (113, 2), (3, 1000)])
def test_any_shape_matches_numpy_with_either_width_of_vector(channels, latents, monkeypatch):
    found = []
    for lanes in 8, 16:
        monkeypatch.setattr("datamodules.synthetic.vector_lanes", lambda lanes=lanes: lanes)
        stream = opened(channels=channels, latents=latents, decay=0.5, rotation=1.0)
        found.append(stream.read("train", 0, 300).stimulus.numpy())
    path = stream.innovation * Noise(0, "latents", "train").normal(-50, 350, latents)
    for step in range(1, len(path)):
        path[step] += stream.transition @ path[step - 1]
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], path[50:] @ stream.mixing.T, atol=1e-6)
