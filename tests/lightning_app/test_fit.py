import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import impression
from tests.support import ROOT, SMALL, events, fit, metrics, refusal, run, saved


def test_a_run_leaves_its_folder_and_prints_only_its_summary():
    done = subprocess.run(
        [sys.executable, ROOT / "train.py", "fit", *SMALL], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    first_words = [line.split()[0] for line in done.stdout.splitlines()]
    assert first_words == ["Synthetic", "Reached", "val/loss", "val/r2", "files", "watch", "resume"]
    folder = Path("checkpoints/synthetic/1")
    assert {"config.yaml", "last.ckpt", "best.ckpt", "metrics.json"} < {
        p.name for p in folder.iterdir()
    }
    assert metrics(folder)["timesteps"] == 2000
    assert metrics(folder)["timesteps_per_second"] > 0


def test_tensorboard_is_written_against_timesteps():
    log = events(fit("run", "--trainer.max_epochs=2"))
    assert [point.step for point in log.Scalars("val/r2")] == list(range(0, 4001, 200))
    assert log.Scalars("val/loss")[-1].value == pytest.approx(metrics("run")["val/loss"][0])
    wanted = {
        "train/inference_error",
        "train/generative_error",
        "norm/leak",
        "speed/timesteps_per_second",
    }
    assert wanted < set(log.Tags()["scalars"])
    assert set(log.Tags()["images"]) == {
        "input_beside_reconstruction",
        "generated_sample",
        "receptive_fields",
    }
    assert b"model.rate" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_max_steps_counts_chunks():
    fit("run", "--data.chunk_steps=30", "--trainer.max_steps=3")
    assert saved("run")["clock"] == metrics("run")["timesteps"] == 90


@pytest.mark.parametrize(
    ("option", "steps"),
    [
        ("--trainer.val_check_interval=0.5", [0, 1000, 2000, 3000, 4000]),
        ("--trainer.val_check_interval=3", [0, 1500, 3000, 4000]),
        ("--trainer.check_val_every_n_epoch=2", [0, 4000]),
        ("--trainer.check_val_every_n_epoch=1", [0, 2000, 4000]),
    ],
)
def test_lightnings_validation_options_are_honoured(option, steps):
    fit("run", "--data.chunk_steps=500", "--trainer.max_epochs=2", option)
    assert [point.step for point in events("run").Scalars("val/loss")] == steps


def test_best_checkpoint_has_the_lowest_loss_and_can_be_scored_alone():
    best = min(
        events(fit("run", "--model.rate=0.3")).Scalars("val/loss"), key=lambda point: point.value
    )
    assert saved("run", "best")["clock"] == best.step < 2000
    for command in "validate", "test":
        run(command, "--ckpt_path=run/best.ckpt", f"--out={command}.json")
    assert json.loads(Path("validate.json").read_text())["val/loss"] == [pytest.approx(best.value)]
    assert json.loads(Path("test.json").read_text())["test/loss"] != [pytest.approx(best.value)]


def test_speech_without_data_says_where_to_get_it(capsys, monkeypatch):
    monkeypatch.delenv("IMPRESSION_DATA", raising=False)
    assert "free-spoken-digit-dataset" in refusal(capsys, "fit", "--config=impression/speech")
    assert not Path("checkpoints").exists()


def autocorrelation(series, lag):
    centred = series - series.mean(0)
    return float((centred[lag:] * centred[:-lag]).mean() / centred.square().mean())


def test_the_synthetic_config_meets_the_claims_of_figure_1():
    app = impression.fit("impression/synthetic", run_dir="run")
    loss = events("run").Scalars("val/loss")
    assert loss[-1].value <= 0.02 * loss[0].value
    assert metrics("run")["val/r2"][0] >= 0.98
    assert float(app.learner.leak.mean()) == pytest.approx(0.975, abs=0.01)
    data = app.stream.read("test", 0, 30_000)
    dream = replace(data, gate=torch.zeros(1, data.steps, 1))
    generated = app.learner.engine.run(
        dream, app.learner.engine.resting_state(), record=["layer0"]
    )["layer0"][0]
    lags = [[autocorrelation(s, lag) for lag in (10, 40)] for s in (generated, data.stimulus)]
    np.testing.assert_allclose(*lags, atol=0.06)


def test_speech_is_learned(spoken_digits):
    run("fit", "--config=impression/speech", "--data.path", spoken_digits, "--run_dir=run")
    run("test", "--ckpt_path=run/last.ckpt", "--out=test.json")
    assert json.loads(Path("test.json").read_text())["test/r2"][0] >= 0.95
