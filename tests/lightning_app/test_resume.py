import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from filelock import FileLock

from tests.forked import Forked
from tests.support import (
    SMALL,
    assert_identical,
    assert_same_weights,
    events,
    finish,
    fit,
    printed_command,
    refusal,
    resume,
    run,
    saved,
    wait_for_training,
)

LONG = [
    "--data.timesteps=100000",
    "--trainer.max_epochs=20",
    "--data.chunk_steps=3001",
    "--checkpoint.every_seconds=0",
]
ONCE = "--trainer.val_check_interval=1.0"
RESUME = ["fit", "--config=run/config.yaml", "--ckpt_path=last"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("whole"), *LONG[:2])


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("small"), ONCE)


@pytest.fixture
def finished(small_run):
    """A finished run, in the folder `run`."""
    return shutil.copytree(small_run, Path("run"))


def curve(folder):
    return [(point.step, point.value) for point in events(folder).Scalars("val/loss")]


def test_killed_again_and_again_it_ends_where_it_would_have(uninterrupted):
    moments, arguments = random.Random(0), ["fit", *SMALL, *LONG, "--run_dir=run"]
    for reached in 20_000, 130_000, 240_000:
        process = Forked(*arguments)
        wait_for_training(process, "run", reached)
        time.sleep(moments.uniform(0, 0.05))
        process.kill()
        finish(process, -signal.SIGKILL)
        arguments = RESUME
    resume("run", "--data.chunk_steps=50000")
    assert_same_weights("run", uninterrupted)
    assert curve("run") == curve(uninterrupted)
    assert saved("run", "best")["clock"] == saved(uninterrupted, "best")["clock"]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_saves_and_says_how_to_resume(uninterrupted, number, code):
    process = Forked("fit", *SMALL, *LONG[:2], "--data.chunk_steps=401", "--run_dir=run")
    wait_for_training(process, "run")
    process.send_signal(number)
    output = finish(process, code)
    assert f"Stopped at timestep {saved('run')['clock']:,}." in output
    run(*printed_command(output), "--data.chunk_steps=50000")
    assert_same_weights("run", uninterrupted)


def test_points_logged_after_the_checkpoint_leave_the_curve():
    fit("run", "--trainer.max_steps=5")
    shutil.copy("run/last.ckpt", "early.ckpt")
    resume("run", "--trainer.max_steps=12")
    shutil.copy("early.ckpt", "run/last.ckpt")
    resume("run", "--trainer.max_steps=-1")
    assert curve("run") == curve(fit("whole"))


@pytest.mark.parametrize("longer", ["--trainer.max_epochs=2", "--data.timesteps=4000"])
def test_a_finished_run_can_be_extended(longer, capsys, finished):
    resume(finished)
    assert "nothing is left to do" in capsys.readouterr().out
    resume("run", longer)
    assert_same_weights("run", fit("whole", ONCE, "--data.timesteps=4000"))


def test_a_moved_run_resumes_where_it_now_is(finished):
    finished.rename("moved")
    run("fit", "--ckpt_path=moved/last.ckpt", "--trainer.max_epochs=2")
    assert saved("moved")["clock"] == 4000
    assert not Path("run").exists()


def test_a_changed_rate_takes_effect(capsys, finished):
    before = saved(finished)["state_dict"]
    resume("run", "--trainer.max_epochs=2", "--model.rate=0")
    assert "Changed --model.rate from 0.001 to 0" in capsys.readouterr().out
    assert saved("run")["clock"] == 4000
    assert_identical(saved("run")["state_dict"]["basal_weight1"], before["basal_weight1"])


@pytest.mark.parametrize(
    "option",
    [
        "--seed_everything=1",
        "--model.latents=[4]",
        "--model.replicas=2",
        "--model.initial_leak=0.1",
        "--data.decay=0.5",
    ],
)
def test_an_override_that_cannot_take_effect_is_refused_by_name(option, capsys, finished):
    config = (finished / "config.yaml").read_bytes()
    assert option.partition("=")[0] in refusal(capsys, *RESUME, "--trainer.max_epochs=2", option)
    assert Path("run/config.yaml").read_bytes() == config


def test_last_must_exist(capsys, finished):
    (finished / "last.ckpt").unlink()
    assert "no last.ckpt in run" in refusal(capsys, *RESUME)
    assert "no run is named" in refusal(capsys, "fit", *SMALL, "--ckpt_path=last")


def test_changed_data_is_refused_but_its_weights_can_start_a_new_run(capsys):
    def record(folder, seed):
        Path(folder).mkdir(exist_ok=True)
        soundfile.write(
            f"{folder}/a.wav", np.random.default_rng(seed).uniform(-0.5, 0.5, 20_000), 8000
        )

    record("sounds", 0)
    run(
        "fit",
        "--config=impression/speech",
        "--data.path=sounds",
        ONCE,
        "--run_dir=run",
        "--trainer.max_epochs=1",
    )
    Path("sounds").rename("moved")
    resume("run", "--trainer.max_epochs=2", "--data.path=moved")
    record("moved", 1)
    assert "has changed since the checkpoint" in refusal(capsys, *RESUME, "--trainer.max_epochs=3")
    run(
        "fit",
        "--init_from=run/last.ckpt",
        "--run_dir=new",
        "--trainer.max_steps=0",
        "--model.replicas=2",
    )
    assert saved("new")["clock"] == 0
    assert_identical(
        saved("new")["state_dict"]["leak"], saved("run")["state_dict"]["leak"].repeat(2, 1)
    )


def test_no_run_overwrites_or_shares_another(capsys, finished):
    for _ in range(2):
        run("fit", *SMALL, ONCE)
    run("fit", "--config=checkpoints/synthetic/1/config.yaml")
    run("fit", "--ckpt_path=checkpoints/synthetic/1/best.ckpt", "--trainer.max_epochs=2")
    assert sorted(path.name for path in Path("checkpoints/synthetic").iterdir()) == list("1234")
    assert saved("checkpoints/synthetic/1")["clock"] == 2000
    assert "already holds a run" in refusal(capsys, "fit", *SMALL, "--run_dir=run")
    with FileLock("run/.lock"):
        assert "another run is using" in refusal(capsys, *RESUME)


def test_a_full_disk_leaves_the_last_checkpoint_whole(capsys, monkeypatch, finished):
    before, fsync = (finished / "last.ckpt").read_bytes(), os.fsync

    def full(descriptor):
        if Path("run/.last.ckpt.partial").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in refusal(capsys, *RESUME, "--trainer.max_epochs=2")
    assert Path("run/last.ckpt").read_bytes() == before
    assert not list(Path("run").glob(".*.partial"))
