import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter, welch

import impression
from lightning_app.analysis.dynamics import LinearSystem
from lightning_app.analysis.peers import kalman_filter
from lightning_app.analysis.readouts import Rows, r2, ridge
from lightning_app.studies.audit.locality import locality
from lit_models.impression.poisson import bursts, poisson

QUIET = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
ROWS = Rows(slice(0, 16_000), slice(16_000, 18_000), slice(18_000, None), np.arange(20_000) == 0)


def fit(data, **options):
    given = {name.replace("__", "."): value for name, value in options.items()}
    return impression.fit("impression/filter", data, QUIET | {"model.latents": 4} | given)


def linear_system(steps=20_000, noise=1.5, seed=0):
    """Two pairs of latents, which turn at their own speeds, in 12 noisy channels."""
    rng = np.random.default_rng(seed)
    poles = 0.97 * np.exp(0.1j), 0.9 * np.exp(0.5j)
    transition, innovation, pairs = np.zeros((4, 4)), np.zeros(4), []
    for k, pole in zip((0, 2), poles, strict=True):
        transition[k : k + 2, k : k + 2] = [[pole.real, -pole.imag], [pole.imag, pole.real]]
        innovation[k : k + 2] = 1 - abs(pole) ** 2
        z = lfilter([innovation[k] ** 0.5], [1, -pole], rng.normal(size=(steps, 2)) @ [1, 1j])
        pairs += [z.real, z.imag]
    latents, mixing = np.transpose(pairs), rng.normal(size=(12, 4)) / 2
    variances = np.full(12, noise**2)
    exact = LinearSystem(transition, np.diag(innovation), mixing, variances, np.zeros(4), np.eye(4))
    return latents, latents @ mixing.T + noise * rng.normal(size=(steps, 12)), exact


def error(estimate, latents):
    """After the best linear map, since no method can know the latents' axes."""
    return np.square(ridge(estimate, latents, ROWS) - latents)[ROWS.scored].mean()


@pytest.fixture(scope="module")
def learned():
    latents, data, exact = linear_system()
    return latents, data, exact, fit(data)


def test_the_latents_are_nearly_those_of_the_exact_filter(learned):
    latents, data, exact, model = learned
    best = error(exact.encode(data, ROWS.begins)[0], latents)
    assert error(model.encode(data)["latents"], latents) < 1.1 * best
    frozen = fit(data, model__basal_rate=0.0)
    assert error(frozen.encode(data)["latents"], latents) > 1.3 * best


def test_samples_have_the_rhythm_of_the_data(learned):
    _, data, _, model = learned
    theirs, ours = (welch(x, nperseg=64, axis=0)[1].mean(1) for x in (data, model.sample(20_000)))
    assert np.abs(np.log(ours / theirs))[1:-1].max() < 0.35
    assert ours[5] > 1.1 * ours[3]


@pytest.mark.parametrize("options", [{}, {"model__excitatory": 0.5, "model__delays": 1}])
def test_the_rule_is_local(options):
    model = fit(linear_system(500)[1], data__timesteps=2000, **options)
    assert locality([model]).passed


def test_a_network_that_keeps_learning_follows_a_turning_mixing_matrix():
    latents, _, exact = linear_system(120_000)
    rng = np.random.default_rng(1)
    angle = np.pi / 2 * np.linspace(-0.2, 1, len(latents)).clip(min=0)[:, None]
    other = rng.normal(size=(12, 4)) / 2
    data = np.cos(angle) * (latents @ exact.mixing.T) + np.sin(angle) * (latents @ other.T)
    data += 0.5 * rng.normal(size=data.shape)
    before, last = slice(0, 20_000), slice(-20_000, None)
    model = fit(data[before], model__anneal_steps=None, data__timesteps=200_000)
    fixed = r2(data[last], model.encode(data)["forecast"][last])
    scaled = model.record("forecast", data[20_000:], learn=True)["forecast"][last]
    awake = (model.timesteps + np.arange(-20_000, 0)) % 43 < 40
    following = r2(data[last][awake], (scaled * model.inputs.scale + model.inputs.offset)[awake])
    rows = ROWS._replace(train=before, begins=np.arange(len(data)) == 0)
    kalman = r2(data[last], kalman_filter(data, rows, 4).forecast[last])
    assert following > max(kalman, fixed) + 0.2


@pytest.mark.parametrize("mean", [0.01, 0.5, 2.9, 3.1, 40.0])
def test_counts_have_the_poisson_distribution(mean):
    normal = torch.tensor(stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000), dtype=torch.float32)
    counts = poisson(torch.full_like(normal, mean), normal).numpy()
    levels = np.arange(100)
    found = (counts[:, None] <= levels).mean(0)
    np.testing.assert_allclose(found, stats.poisson.cdf(levels, mean), atol=0.006)


def test_bursts_keep_the_mean_and_raise_the_fano_factor():
    noise = torch.randn(2, 200_000, generator=torch.Generator().manual_seed(0))
    counts = bursts(torch.full((200_000,), 1.5), torch.tensor(2.5), *noise)
    assert counts.mean() == pytest.approx(1.5, rel=0.02)
    assert counts.var() / counts.mean() == pytest.approx(2.5, rel=0.06)


@pytest.fixture(scope="module")
def counts():
    latents, _, exact = linear_system()
    return np.random.default_rng(0).poisson(0.5 * np.exp(0.7 * latents @ exact.mixing.T))


def test_counts_get_poisson_neurons_whose_rates_and_samples_are_never_negative(counts):
    model = fit(counts, data__timesteps=200_000, model__anneal_steps=200_000)
    found, sample = model.encode(counts), model.sample(20_000)
    assert min(found["reconstruction"].min(), found["forecast"].min(), sample.min()) >= 0
    assert (sample == np.rint(sample)).all()
    assert sample.mean() == pytest.approx(counts.mean(), rel=0.15)
    assert fit(counts, model__stimulus="gaussian", data__timesteps=9000).sample(100).min() < 0
    with pytest.raises(impression.InputError, match="not counts"):
        fit(counts - 0.5, model__stimulus="poisson")


def test_under_dales_law_no_synapse_changes_its_sign(counts):
    model = fit(counts, model__excitatory=0.5, model__delays=1, data__timesteps=50_000)
    weights, sign = model.weights(), np.array([1, 1, -1, -1])
    assert (weights["basal_weight1"] >= 0).all() and (weights["apical_weight0"] * sign >= 0).all()
    assert (weights["apical_weight1"] * sign * (1 - np.eye(4)) >= 0).all()
    assert (weights["apical_weight0"] == 0).any() and np.abs(weights["apical_weight0"]).max() > 0.2


@pytest.mark.parametrize("config", ["impression/filter", "impression/recording"])
def test_a_gap_teaches_nothing_and_the_prediction_stands_in(config):
    _, whole, _ = linear_system(noise=0.3)
    data = np.where(np.random.default_rng(0).random(whole.shape) < 0.1, np.nan, whole)
    options = QUIET | {"data.missing": "mask", "model.latents": [4], "data.timesteps": 300_000}
    model = impression.fit(config, data, options)
    gaps, filled = np.isnan(data), model.encode(data)["reconstruction"]
    assert np.square(filled - whole)[gaps].mean() < 0.4 * whole.var()

    before = model.weights()["apical_weight0"]
    data[:, 5] = np.nan
    model.learn(data[:500])
    moved = (model.weights()["apical_weight0"] != before).any(1)
    assert moved.tolist() == [channel != 5 for channel in range(12)]


def test_the_estimator_takes_the_filter():
    data = linear_system(2000, noise=0.3)[1]
    estimator = impression.Estimator(4, config="impression/filter", timesteps=100_000).fit(data)
    latents = estimator.transform(data)
    assert latents.shape == (2000, 4) == (2000, len(estimator.get_feature_names_out()))
    assert r2(data, estimator.inverse_transform(latents)) > 0.8
