import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_app.analysis import tuning

DRAWS = np.random.default_rng(0).normal(size=(2, 50_000, 4))


def test_the_discriminant_reaches_the_mahalanobis_distance():
    mixing, shift = np.random.default_rng(1).normal(size=(4, 4)), np.array([1.0, 0, -1, 0.5])
    one, other = DRAWS[0] @ mixing + shift, DRAWS[1] @ mixing
    axis, best = tuning.discriminant(one, other), np.linalg.norm(shift @ np.linalg.inv(mixing))
    assert tuning.d_prime(one @ axis, other @ axis) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(("axes", "expected"), [([0, 1], 1), ([0, 2], 1 / 4), ([2, 3], 1 / 36)])
def test_volume_fraction_depends_only_on_the_readouts_span(axes, expected):
    readout = np.array([[3, 1], [0.5, -7]]) @ np.eye(4)[axes]
    fraction = tuning.volume_fraction(DRAWS[0] * [3, 2, 1, 1], readout)
    assert fraction == pytest.approx(expected, rel=0.05)


@given(st.floats(-3, 3), st.floats(0, 3))
def test_bias_and_variance_add_up_to_the_error(target, sd):
    outputs = sd * DRAWS[0, :50]
    error = np.square(outputs - target).sum(1).mean()
    assert sum(tuning.bias_and_variance(outputs, np.full(4, target))) == pytest.approx(error)


def test_silent_neurons_prefer_nothing():
    curves = np.array([[0, 1, 0], [0.001, 0.001, 0.002], [2, 0, 0]])
    assert tuning.preferred_stimuli(np.array([10, 20, 30]), curves).tolist() == [20, 10]
