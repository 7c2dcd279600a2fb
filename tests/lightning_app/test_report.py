import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from lightning_app.analysis import readouts
from lightning_app.analysis.dynamics import LinearSystem
from lightning_app.runs.history import History
from lightning_app.studies.latents.modes import time_constants
from tests.support import latent_signal, refusal, run, write_table

ROWS = readouts.Rows(slice(0, 800), slice(800, 900), slice(900, None), np.arange(1000) == 0)


def test_the_filter_and_the_smoother_equal_those_of_statsmodels_across_gaps():
    rng = np.random.default_rng(0)
    transition, mixing = np.array([[0.9, -0.2], [0.3, 0.8]]), rng.normal(size=(4, 2))
    system = LinearSystem(
        transition, np.diag([0.3, 0.2]), mixing, 1 + np.arange(4.0), np.ones(2), np.eye(2)
    )
    data = np.where(rng.random((60, 4)) < 0.2, np.nan, rng.normal(size=(60, 4)))
    peer = KalmanSmoother(4, 2, design=mixing, obs_cov=np.diag(system.noise), selection=np.eye(2))
    peer["transition"], peer["state_cov"] = transition, system.innovation
    peer.bind(data)
    peer.initialize_known(system.start, system.start_covariance)
    theirs = peer.smooth()
    latents, forecast = system.encode(data, ROWS.begins[:60])
    np.testing.assert_allclose(latents, theirs.filtered_state.T)
    np.testing.assert_allclose(forecast, (mixing @ theirs.predicted_state[:, :-1]).T)
    means, covariances, lagged = (found[:, 0] for found in system.smooth(data[:, None]))
    np.testing.assert_allclose(means, theirs.smoothed_state.T)
    np.testing.assert_allclose(covariances, theirs.smoothed_state_cov.T)
    np.testing.assert_allclose(lagged.mT, theirs.smoothed_state_autocov.T[:-1])


def test_expectation_maximisation_finds_the_decay_and_the_noise():
    data = latent_signal(10_000, 6, 2)
    guess = np.random.default_rng(1).normal(size=(6, 2)) / 3
    system = LinearSystem.fit(data, np.arange(10_000) == 0, guess, iterations=40)
    np.testing.assert_allclose(np.abs(np.linalg.eigvals(system.transition)), 0.975, atol=0.01)
    np.testing.assert_allclose(system.noise, 0.04, rtol=0.1)


def test_ridge_equals_scikit_learns_and_a_useless_code_earns_no_bits():
    rng = np.random.default_rng(0)
    latents = rng.normal(size=(1000, 3))
    target = latents @ [[1.0], [2], [3]] + 5
    expected = Ridge(1e-3).fit(latents[:800], target[:800]).predict(latents)
    np.testing.assert_allclose(readouts.ridge(latents, target, ROWS)[:, 0], expected, atol=1e-3)
    rates = np.exp(latents[:, :2] * 0.8)
    counts = rng.poisson(rates)
    null = np.broadcast_to(counts[900:].mean(0), (100, 2))
    best = (counts[900:] * np.log(rates[900:] / null) - rates[900:] + null).sum() / counts[
        900:
    ].sum()
    assert readouts.bits_per_spike(latents, counts, ROWS) == pytest.approx(
        best / np.log(2), rel=0.05
    )
    assert readouts.bits_per_spike(latents[:, 2:], counts, ROWS) < 0.01


def test_the_time_constant_of_a_leak():
    series = lfilter(
        [1], [1, -np.exp(-1 / 8)], np.random.default_rng(0).normal(size=(50_000, 1)), 0
    )
    assert time_constants(series, np.arange(50_000) == 0) == pytest.approx([8], rel=0.08)


def test_a_resumed_history_gains_a_metric():
    history = History()
    history.add(1, {"val/loss": torch.ones(1)})
    history.add(2, {"val/loss": torch.ones(1), "val/next_r2": torch.zeros(1)})
    np.testing.assert_array_equal(history.curves()["val/next_r2"], [[np.nan, 0]])


def test_a_report_on_trials_with_behaviour(capsys):
    rng = np.random.default_rng(0)
    sides = np.arange(60) % 2
    tuning = np.exp(np.outer(2 * sides - 1, [0.3, -0.3, 0.3, 0.6, -0.3]))
    counts = rng.poisson(np.repeat(tuning, 15, axis=0))
    names = ["<script>x</script>", "$a_$", "c", "d", "e"]
    write_table("a.csv", np.column_stack([np.arange(900) // 15, counts]), ["trial", *names])
    Path("b.csv").write_text("<b>side\n" + "".join(f"{('left', 'right')[s]}\n" for s in sides))
    options = "--model.latents=2", "--data.timesteps=40000", "--model.delays=1"
    run("fit", "--config=impression/filter", "--data.path=a.csv", "--run_dir=run", *options)
    command = "report", "--ckpt_path=run/last.ckpt", "--out=out"
    run(*command, "--behaviour=b.csv")

    found = json.loads(Path("out/report.json").read_text())
    assert found["rows"] == {"train": 720, "val": 90, "test": 90} and found["channels"] == names
    decoding = {name: row.get("decoding_accuracy/<b>side") for name, row in found["scores"].items()}
    assert min(decoding["this network"], decoding["Kalman filter"]) > decoding["PCA"] > 0.6
    assert found["scores"]["this network"]["cosmoothing_bits"] > 0
    shares = found["ordered"]["variance_explained"]
    assert shares == sorted(shares, reverse=True) and found["curve"]["latents"] == [1, 2, 4]
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "<script" not in page and "&lt;b&gt;side" in page

    np.save("short.npy", rng.normal(size=61))
    assert "each of the 60 trials" in refusal(capsys, *command, "--behaviour=short.npy")
