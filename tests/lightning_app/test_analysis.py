"""The measurements against SciPy, NumPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from lightning_app.analysis.kalman import kalman_surprise
from lightning_app.analysis.statistics import (
    Moments,
    autocorrelation,
    channel_correlation,
    cosine,
    cross_band_correlation,
    matrix_similarity,
)
from lightning_app.analysis.toy import (
    derived_variances,
    printed_variances,
    sampled_gradients,
    sampled_variances,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_cosine_flattens_and_ignores_scale():
    diagonal = np.eye(2, dtype=np.float32)
    assert cosine(1e30 * diagonal, -np.ones((2, 2))) == pytest.approx(-(0.5**0.5))
    assert cosine(diagonal, np.zeros((2, 2))) == 0


def test_moments_of_uneven_blocks_match_the_whole_despite_a_large_mean(rng):
    samples = rng.normal([1e6, -2, 0], [1, 3, 0.1], (500, 3)).astype(np.float32)
    moments = Moments()
    for block in np.split(samples, [1, 1, 40]):
        moments.add(block)
    whole = samples.astype(float)
    assert moments.count == 500
    assert_allclose(moments.mean, whole.mean(0))
    assert_allclose(moments.variance, whole.var(0, ddof=1))
    assert_allclose(moments.signal_to_noise, np.mean(stats.variation(whole, ddof=1) ** -2))
    assert_allclose(moments.resolution, linalg.norm(whole.mean(0)) / linalg.norm(stats.sem(whole)))


def test_a_parameter_that_never_moves_has_no_signal():
    moments = Moments()
    moments.add(np.array([[1, 0]]))
    with pytest.raises(ValueError, match="at least 2"):
        _ = moments.variance
    moments.add(np.array([[3, 0]]))
    assert moments.signal_to_noise == 1


def test_autocorrelation_weighs_channels_by_their_variance(rng):
    leaks, variances, lags = np.array([0.9, 0.3]), np.array([1, 4]), [0, 1, 5]
    channels = [
        signal.lfilter([np.sqrt(variance * (1 - leak**2))], [1, -leak], rng.normal(size=200_000))
        for leak, variance in zip(leaks, variances, strict=True)
    ]
    series = np.column_stack(channels) + np.array([5, -3])
    expected = [np.average(leaks**lag, weights=variances) for lag in lags]
    assert_allclose(autocorrelation(series, lags), expected, atol=0.01)


@pytest.mark.parametrize("lag", [-1, 4])
def test_autocorrelation_refuses_lags_outside_the_series(lag):
    with pytest.raises(ValueError, match="between 0 and 3"):
        autocorrelation(np.eye(4), [lag])


def test_channel_correlation_is_the_mean_of_pearsons_r(rng):
    a = rng.normal(3, [1, 10, 0.1], (50, 3))
    b = a + rng.normal(size=a.shape)
    assert_allclose(channel_correlation(a, b), stats.pearsonr(a, b, axis=0).statistic.mean())


def test_cross_band_correlation_gives_zeros_for_a_constant_band(rng):
    varying = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3))
    series = np.column_stack([varying, np.full(50, 0.1)])
    assert_allclose(cross_band_correlation(series), np.pad(np.corrcoef(varying.T), (0, 1)))


def test_matrix_similarity_reads_only_above_the_diagonal(rng):
    a, b = rng.normal(size=(2, 3, 3))
    above = [0, 0, 1], [1, 2, 2]
    assert_allclose(matrix_similarity(a, b), stats.pearsonr(a[above], b[above]).statistic)


@pytest.mark.parametrize(("channels", "observation_sd"), [(4, 0.01), (4, 0.5), (2, 0.5)])
def test_kalman_surprise_sums_to_the_joint_density(rng, channels, observation_sd):
    steps, innovation_sd = 80, 0.3  # Long enough for the gain to converge.
    transition = np.array([[0.8, 0.4, 0], [-0.3, 0.7, 0.2], [0, 0, -0.5]])
    mixing = rng.normal(size=(channels, 3))
    powers = [np.linalg.matrix_power(transition, lag) for lag in range(300)]
    stationary = innovation_sd**2 * sum(power @ power.T for power in powers)
    lagged = [mixing @ power @ stationary @ mixing.T for power in powers]
    joint = observation_sd**2 * np.eye(steps * channels) + np.block(
        [[lagged[t - u] if t >= u else lagged[u - t].T for u in range(steps)] for t in range(steps)]
    )
    stacked = rng.multivariate_normal(np.zeros(len(joint)), joint).astype(np.float32)
    observations = stacked.reshape(steps, channels)
    surprise = kalman_surprise(observations, transition, innovation_sd, mixing, observation_sd)
    for length in (1, 2, 10, steps):
        size = length * channels
        density = stats.multivariate_normal(cov=joint[:size, :size])
        assert_allclose(surprise[:length].sum(), -density.logpdf(stacked[:size]), rtol=1e-9)


def test_kalman_surprise_refuses_a_process_with_no_stationary_prior():
    with pytest.raises(ValueError, match="stationary"):
        kalman_surprise(np.zeros((5, 2)), np.eye(2), 1, np.eye(2), 1)


TOYS = [(1, 2.0, 1.0), (4, 0.0, 2.0), (4, -1.5, 0.5), (16, 0.3, 0.7)]


@pytest.mark.parametrize(("steps", "gap", "sd"), TOYS)
def test_every_toy_estimator_is_unbiased(rng, steps, gap, sd):
    for draws in sampled_gradients(steps, gap, sd, 100_000, rng).values():
        assert draws.mean() == pytest.approx(steps * gap / sd**2, abs=4 * stats.sem(draws))


@pytest.mark.parametrize(("steps", "gap", "sd"), TOYS)
def test_sampled_variances_match_the_derivation(rng, steps, gap, sd):
    sampled = sampled_variances(steps, gap, sd, 2_000_000 // steps, rng)
    assert sampled == pytest.approx(derived_variances(steps, gap, sd), rel=0.02)


def test_the_print_differs_only_in_the_loss_term_of_nvi():
    assert printed_variances(4, 0, 2) == derived_variances(4, 0, 2)
    assert printed_variances(4, 1, 1) == {"IL": 4, "BP": 4, "NVI*": 2 + 17 / 4}
    assert derived_variances(4, 1, 1) == {"IL": 4, "BP": 4, "NVI*": 2 + 28 / 4}
