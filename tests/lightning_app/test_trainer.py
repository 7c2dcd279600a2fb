"""Lightning's own options and callbacks."""

import csv
import json
import logging
from collections import deque
from datetime import timedelta
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.strategies import DDPStrategy

from lightning_app.system.console import say_once
from lightning_app.system.processes import LocalLearning
from tests.support import (
    FEW_VALIDATIONS,
    SMALL,
    assert_same_weights,
    fit,
    metrics,
    printed_command,
    refusal,
    resume,
    run,
    saved,
)


def callback(name, **options):
    given = {"class_path": f"pytorch_lightning.callbacks.{name}", "init_args": options}
    return f"--trainer.callbacks={json.dumps([given])}"


def test_a_resumed_run_gets_all_of_max_time_again():
    fit("run", "--data.timesteps=1e11", "--trainer.max_time=00:00:00:01")
    first = saved("run")["clock"]
    resume("run")
    assert 0 < first < saved("run")["clock"]


def test_early_stopping_looks_at_every_validation():
    stopping = callback("EarlyStopping", monitor="val/loss", patience=2)
    assert saved(fit("run", "--model.rate=0", stopping))["clock"] == 300


def test_callbacks_that_cannot_work_are_named(capsys):
    assert "--checkpoint" in refusal(capsys, "fit", *SMALL, callback("ModelCheckpoint"))
    assert "val/loss" in refusal(capsys, "fit", *SMALL, callback("EarlyStopping", monitor="los"))


def test_the_process_groups_options_are_kept():
    given = DDPStrategy(process_group_backend="gloo", timeout=timedelta(seconds=7))
    ours = LocalLearning.in_place_of(given)
    assert (ours.process_group_backend, ours._timeout.seconds) == ("gloo", 7)


def test_a_start_that_overflows_does_not_blame_the_rate(capsys):
    wild = "--config=microcircuit/regression", "--data.held_out_patterns=1", "--model.gain=1e6"
    assert "starting weights" in refusal(capsys, "fit", *wild)


class Counting(Callback):
    """Logs in every way that there is, and keeps NumPy's values and an object."""

    seen: ClassVar[dict] = {}

    def on_train_batch_end(self, trainer, learner, *_):
        learner.log("mine", 1.0, batch_size=1)
        for logger in trainer.loggers:
            logger.log_metrics({"direct": 1.0}, step=trainer.global_step)

    def state_dict(self):
        return {"best": np.float32(0.5), "recent": np.arange(3), "queue": deque([np.int64(1)])}

    def load_state_dict(self, state):
        self.seen["state"] = state

    def on_save_checkpoint(self, trainer, learner, checkpoint):
        checkpoint["mine"] = {"at": checkpoint["global_step"], "object": Fraction(1, 3)}

    def on_load_checkpoint(self, trainer, learner, checkpoint):
        self.seen["mine"] = checkpoint["mine"]


COUNTING = f"--trainer.callbacks=[{Counting.__module__}.Counting]"


def test_a_callbacks_state_and_hooks_survive_a_resume(capsys):
    say_once.cache_clear()
    assert saved(fit("run", COUNTING))["mine"] == {"at": 20, "object": None}
    assert capsys.readouterr().out.count("cannot hold a Fraction") == 1
    resume("run", "--trainer.max_epochs=2")
    assert Counting.seen["mine"]["at"] == 20
    state = Counting.seen["state"]
    assert (state["best"], state["queue"], state["recent"].tolist()) == (0.5, [1], [0, 1, 2])
    assert isinstance(state["recent"], np.ndarray)


@pytest.mark.parametrize("value", [np.float32(0.5), np.arange(3.0), np.bool(True), Fraction(1, 3)])
def test_a_file_with_any_callback_state_opens(value, capsys):
    content = saved(fit("run", COUNTING, FEW_VALIDATIONS))
    content["callbacks"]["Counting"] = {"best": value}
    torch.save(content, "run/last.ckpt")
    Counting.seen.clear()
    resume("run", "--trainer.max_epochs=2")
    if isinstance(value, Fraction):
        assert "starts afresh" in capsys.readouterr().out and "state" not in Counting.seen
    else:
        np.testing.assert_array_equal(Counting.seen["state"]["best"], value, strict=True)


def test_a_logger_gets_the_config_and_counts_timesteps():
    logger = {"class_path": "pytorch_lightning.loggers.CSVLogger", "init_args": {"save_dir": "."}}
    fit("run", COUNTING, f"--trainer.logger={json.dumps(logger)}", "--trainer.log_every_n_steps=1")
    logs = Path("lightning_logs/version_0")
    assert "model.rate: 0.001" in (logs / "hparams.yaml").read_text()
    rows = list(csv.DictReader((logs / "metrics.csv").read_text().splitlines()))
    for name, first in ("mine", 100), ("direct", 100), ("val/loss", 0):
        assert [int(row["step"]) for row in rows if row[name]] == list(range(first, 2_001, 100))


def test_the_profiler_reports_and_the_root_folder_counts(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    run("fit", *SMALL, "--trainer.profiler=simple", "--trainer.default_root_dir=elsewhere")
    assert "Profiler Report" in caplog.text and "GPU available" not in caplog.text
    assert saved("elsewhere/synthetic/1")["clock"] == 2_000 and not Path("checkpoints").exists()


@pytest.mark.parametrize("bar", ["RichProgressBar", "TQDMProgressBar"])
def test_lightnings_progress_bars_work(bar, capsys):
    assert saved(fit("run", callback(bar), FEW_VALIDATIONS))["clock"] == 2_000
    assert "Epoch 0" in capsys.readouterr().out


def test_under_slurm_no_stray_checkpoint_is_loaded(monkeypatch):
    wanted = metrics(fit("run", FEW_VALIDATIONS))["val/r2"]
    stray = saved(fit("other", "--trainer.max_steps=1")) | {"pytorch-lightning_version": "2.6.6"}
    torch.save(stray, "hpc_ckpt_1.ckpt")
    for name, value in {
        "NTASKS": 1,
        "JOB_NAME": "job",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    run("validate", "--ckpt_path=run/last.ckpt", "--out=scores.json")
    assert json.loads(Path("scores.json").read_text())["val/r2"] == wanted
    assert_same_weights(fit("again", FEW_VALIDATIONS), "run")


@pytest.mark.parametrize("option", ["fast_dev_run=true", "enable_checkpointing=false"])
def test_a_run_without_checkpoints_offers_no_resume(option, capsys):
    fit("run", FEW_VALIDATIONS, f"--trainer.{option}")
    output = capsys.readouterr().out
    assert "Reached" in output and "ckpt" not in output and not list(Path("run").glob("*.ckpt"))
    assert "resume" not in refusal(capsys, "fit", *SMALL, "--run_dir=run")


STOPPING = "--model.rate=0", callback("EarlyStopping", monitor="val/loss", patience=2)


def test_an_early_stop_is_announced_and_holds(capsys):
    fit("run", *STOPPING)
    assert "Stopped early. Monitored metric val/loss" in capsys.readouterr().out
    resume("run")
    run("fit", "--ckpt_path=run/last.ckpt")
    assert capsys.readouterr().out.count("was stopped early") == 2
    assert saved("run")["clock"] == 300


ENDINGS = {
    "length": (),
    "steps": ("--trainer.max_steps=3",),
    "early": STOPPING,
    "cut off": ("--trainer.max_epochs=2", "--trainer.limit_train_batches=2"),
}


@pytest.mark.parametrize(
    ("ending", "how"),
    [
        *product(["length", "steps", "early"], ["summary", "finished", "finished, no config"]),
        ("cut off", "taken"),
        ("cut off", "taken, no config"),
    ],
)
def test_each_printed_command_trains_on(ending, how, capsys):
    folder = "a run"
    reached = saved(fit(folder, FEW_VALIDATIONS, *ENDINGS[ending]))["clock"]
    output = capsys.readouterr().out
    if "no config" in how:
        Path(folder, "config.yaml").unlink()
    if how.startswith("finished"):
        run("fit", "--ckpt_path", f"{folder}/last.ckpt")
        output = capsys.readouterr().out
    elif how.startswith("taken"):
        output = refusal(capsys, "fit", *SMALL, f"--run_dir={folder}")
    run(*printed_command(output))
    assert saved(folder)["clock"] > reached
