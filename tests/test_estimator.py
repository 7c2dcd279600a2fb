import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from impression import Estimator
from tests.support import ROOT, latent_signal

DATA = latent_signal(3_000, 12, 3)


@parametrize_with_checks([Estimator(timesteps=200)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_reconstructs_as_pca_does_and_an_untrained_one_does_not():
    scaled = StandardScaler().fit_transform(DATA)
    fitted, pca = Estimator(3, timesteps=300_000).fit(scaled), PCA(3).fit(scaled)
    assert fitted.score(scaled) == pytest.approx(pca.explained_variance_ratio_.sum(), abs=0.02)
    assert Estimator(3, rate=0.0, timesteps=10).fit(scaled).score(scaled) < 0.1
    decoded = fitted.inverse_transform(fitted.transform(scaled))
    np.testing.assert_allclose(decoded, fitted.model_.encode(scaled)["reconstruction"], atol=1e-5)


def test_a_search_over_a_pipeline_finds_that_one_latent_is_too_few():
    pipeline = make_pipeline(Estimator(timesteps=100_000), Ridge())
    search = GridSearchCV(pipeline, {"estimator__latents": [1, 3]}, cv=TimeSeriesSplit(2))
    search.fit(DATA[:, 2:], DATA[:, :2])
    assert search.best_params_ == {"estimator__latents": 3} and search.best_score_ > 0.8


def test_where_partial_fit_cuts_the_rows_does_not_matter():
    one, other = (Estimator(3).partial_fit(DATA[:500]) for _ in range(2))
    one.partial_fit(DATA[500:])
    other.partial_fit(DATA[500:777]).partial_fit(DATA[777:])
    assert one.model_.timesteps == 3_000
    np.testing.assert_array_equal(one.transform(DATA), other.transform(DATA))


def test_any_rule_gives_its_smallest_population():
    config = str(ROOT / "examples/predictive_coding.yaml")
    fitted = Estimator(config=config, timesteps=20_000).fit(DATA)
    assert fitted.transform(DATA).shape == (3_000, 6) and -0.5 < fitted.score(DATA) < 0
