import csv
import json

import numpy as np
import pytest
import torch
from scipy.special import expit

from impression import load
from lightning_app.analysis.behaviour import Chronometric, Psychometric, time_to_recover
from lightning_app.callbacks.inactivation import Event
from tests.support import (
    SMALL,
    assembled,
    assert_same_weights,
    events,
    fit,
    refusal,
    resume,
    run,
    saved,
)

DOTS = ["--config=decision/rflo", "--data.trials=1000", "--data.held_out_trials=300"]


def flag(*given):
    return f"--inactivation.events={json.dumps(given)}"


def test_r2_falls_and_recovers_and_tensorboard_shows_why():
    lesion = flag({"population": "layer1", "share": 0.5, "start": 100_000})
    sizes = "--data.channels=20", "--data.latents=4", "--model.latents=[10]"
    folder = fit("run", *sizes, "--data.timesteps=400000", "--data.held_out_steps=2000", lesion)
    history = load(folder / "last.ckpt").history
    times, (r2,) = history["timesteps"], history["val/r2"]
    before, onset = r2[times == 80_000], r2[times == 100_000]
    assert onset < before - 0.1 and r2[-1] > before - 0.03
    shown = {point.step: point.value for point in events(folder).Scalars("inactivation/layer1")}
    assert (shown[0], shown[80_000], shown[100_000]) == (0, 0, 0.5)


def test_it_survives_a_resume():
    event = {"population": "layer1", "share": 0.4, "start": 300, "trials": 0.5, "trial_steps": 70}
    whole = fit("whole", flag(event))
    stopped = fit("stopped", flag(event), "--trainer.max_steps=7")
    run("fit", "--ckpt_path=stopped/last.ckpt", "--trainer.max_steps=-1")
    assert_same_weights(stopped, whole)
    assert (stopped / "validation.csv").read_text() == (whole / "validation.csv").read_text()
    intact = saved(fit("intact"))["state_dict"]
    assert not torch.equal(intact["leak"], saved(whole)["state_dict"]["leak"])
    resume(stopped, "--trainer.max_epochs=2", flag())
    assert saved(stopped)["config"]["inactivation"]["events"] == []


def test_a_checkpoint_is_tested_and_predicts_under_a_lesion(tmp_path):
    run("fit", *DOTS, "--run_dir=run")
    assert {"psychometric", "chronometric", "phase_portrait_P1"} <= set(
        events("run").Tags()["images"]
    )
    half = {"population": "P1", "trials": 0.5, "start": 1_000, "unit": "trials"}
    scores = []
    for lesion in flag(), flag(half | {"start": 1_001}), flag(half):
        run("test", "--ckpt_path=run/last.ckpt", lesion, "--out=scores.json")
        scores.append(json.loads((tmp_path / "scores.json").read_text()))
    assert scores[0] == scores[1]
    assert scores[2]["test/psychometric_sensitivity"] < scores[0]["test/psychometric_sensitivity"]

    run("predict", "--ckpt_path=run/last.ckpt", flag(half), "--out=trials.csv")
    rows = list(csv.DictReader((tmp_path / "trials.csv").read_text().splitlines()))
    assert [int(row["trial"]) for row in rows] == list(range(300))
    silenced = [row["reached_bound"] for row in rows if row["silenced"] == "1"]
    assert 120 < len(silenced) < 180 and set(silenced) == {"0"}
    correct = [int(row["correct"]) for row in rows if float(row["coherence"])]
    assert [np.mean(correct)] == pytest.approx(scores[2]["test/accuracy"])


def test_later_events_replace_earlier_ones(tmp_path):
    (tmp_path / "later.yaml").write_text("inactivation: {events: [{population: P1}]}")
    for later in flag({"population": "P1"}), "--config=later.yaml":
        app = assembled(*["--config=decision/relearn_sustained", later])
        assert app.inactivation.events == [Event("P1")]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"population": "V1"}, "Choose from: layer0, layer1"),
        ({"share": 30}, "events[0].share is 30"),
        ({"share": 0.01}, "less than one of the 3 neurons"),
        ({"neurons": [3]}, "events[0].neurons is 3"),
        ({"neurons": []}, "empty list"),
        ({"neurons": [1], "share": 0.5}, "both share and neurons"),
        ({"start": 5, "stop": 5}, "events[0].stop is 5"),
        ({"unit": "trials"}, "has no trials"),
        ({"trials": 0.5}, "trial_steps"),
        ({"shares": 0.5}, "shares"),
        ({"class_path": "this.s"}, "class_path"),
    ],
)
def test_a_bad_event_is_explained(capsys, tmp_path, event, message):
    lesion = flag({"population": "layer1"} | event)
    assert message in refusal(capsys, "fit", *SMALL, "--run_dir=run", lesion)
    assert not (tmp_path / "run").exists()


def test_a_learner_refuses_data_without_its_targets(capsys, tmp_path):
    stream = "--data=datamodules.synthetic.LatentProcess"
    error = refusal(capsys, "fit", "--model=lit_models.decision.RFLO", stream, "--run_dir=run")
    assert 'needs a target "coherence"' in error
    assert not (tmp_path / "run").exists()


def test_fits_find_known_parameters():
    x, counts = np.linspace(-0.5, 0.5, 11), np.arange(1.0, 12)
    assert Psychometric.fit(x, expit(0.3 + 9 * x), counts) == pytest.approx((0.3, 9), rel=1e-4)
    times = 40 + 90 * np.exp(-((x / 0.2) ** 2))
    assert Chronometric.fit(x, times, counts) == pytest.approx((40, 90, 0.2), rel=1e-3)
    assert Psychometric.fit(x, (x > 0.01) * 1.0, counts).sensitivity > 100


def test_time_to_recover():
    scores = np.array([[0.5, 0.8, 0.7], [0.5, 0.6, 0.7]])
    assert time_to_recover(np.array([0, 50, 100]), scores, [0.8, 0.8]).tolist() == [50, np.inf]
