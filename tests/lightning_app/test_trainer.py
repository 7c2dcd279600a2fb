"""Lightning's own options and callbacks."""

import json
from datetime import timedelta

from pytorch_lightning.strategies import DDPStrategy

from lightning_app.system.processes import LocalLearning
from tests.support import SMALL, fit, refusal, resume, saved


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
