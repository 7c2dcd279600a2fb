"""The report on dendritic balance, and the measures that it is made of."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

from lightning_app.analysis.gabor import fit_gabor
from lightning_app.studies.experiments.dendritic_balance.currents import Currents, balances
from lightning_app.studies.experiments.dendritic_balance.scenes import needs_twice
from lightning_app.studies.experiments.dendritic_balance.timing import Synapse
from tests.support import reproduced, write_mnist

Y, X = np.mgrid[:8, :8] - 3.5


def test_every_claim_runs_and_barely_trained_networks_fail():
    data, rng = write_mnist(Path("data").absolute(), images=150), np.random.default_rng(0)
    for folder in "scenes", "fsdd/recordings":
        (data / folder).mkdir(parents=True)
    Image.fromarray(rng.integers(0, 256, (100, 140), np.uint8)).save(data / "scenes/scene.png")
    for number, samples in enumerate(rng.uniform(-0.5, 0.5, (6, 4000))):
        soundfile.write(data / f"fsdd/recordings/{number}.wav", samples, 8000)
    claims = reproduced("dendritic_balance", data)
    # Only the spike-timing curves need no training.
    assert {name for name, claim in claims.items() if claim["passed"]} == {"2e", "2h"}
    assert not any(claim["control"]["passed"] for claim in claims.values())
    assert claims["5g"]["outcome"] == "not testable"


@pytest.mark.parametrize("degrees", [0, 35, 90, 140])
def test_a_gabor_fit_finds_a_noisy_edge(degrees):
    across = (X - 1) * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))
    edge = -3 * np.sin(1.3 * across + 0.4) * np.exp(-((X - 1) ** 2 + Y**2) / 9)
    fit = fit_gabor(edge + np.random.default_rng(0).normal(0, 0.1, (8, 8)))
    assert fit.is_oriented and fit.explained > 0.97
    assert abs((fit.degrees - degrees + 90) % 180 - 90) < 5
    np.testing.assert_allclose(fit.image, edge, atol=0.2)


def test_blobs_noise_and_blanks_are_not_edges():
    for blob in np.exp(-(X**2 + Y**2) / 4), np.ones((8, 8)):
        assert fit_gabor(blob).explained > 0.95 and not fit_gabor(blob).is_oriented
    noise = np.random.default_rng(0).normal(size=(20, 8, 8))
    assert not any(fit_gabor(field).is_oriented for field in [*noise, 0 * X, np.nan * X])


@pytest.mark.parametrize("post, inhibition", [(0, np.inf), (-8, np.inf), (5, 9), (-12, 3)])
def test_spike_timing_follows_the_integral_of_the_rule(post, inhibition):
    paired, inhibited = np.exp(-np.abs([post, post - inhibition]) / 10)
    for compartments in True, False:
        expected = 5 * (paired - 0.4 - compartments * inhibited)
        change = Synapse(compartments, 0.4).change(post, inhibition)
        assert change == pytest.approx(expected, rel=0.03)  # Timesteps add 2.5%.


def test_a_balanced_soma_does_not_pass_for_balanced_compartments():
    traces = np.random.default_rng(0).exponential(size=(500, 2)) ** 2
    weights = np.ones((2, 2))
    exact = Currents(traces, traces, weights, -weights[..., None] * np.eye(2))
    assert exact.cancelled(at_soma=False) == 1 and balances([exact, exact]).passed
    crossed = exact.miswired()
    assert crossed.cancelled(at_soma=True) == pytest.approx(1)
    assert not balances([crossed, crossed]).passed


@pytest.mark.parametrize("factor", [1, 2, 4])
def test_the_size_that_matches_a_loss(factor):
    seeds = np.array([1.0, 1.01])
    somatic = {size: seeds * size**-0.2 for size in (80, 160)}
    check = needs_twice({size: seeds * (factor * size) ** -0.2 for size in (40, 80)}, somatic)
    assert check.passed == (factor == 2) and f"needs {factor} (" in check.summary
