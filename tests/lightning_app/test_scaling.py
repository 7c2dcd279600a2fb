"""Real processes, over gloo on loopback."""

import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.stream import Share
from datamodules.synthetic import LatentProcess
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression
from tests.forked import Forked, srun
from tests.support import (
    SMALL,
    assert_same_weights,
    finish,
    fit,
    metrics,
    printed_command,
    refusal,
    run,
    saved,
    wait_for_training,
)

TWO = ["fit", *SMALL, "--trainer.devices=2", "--run_dir=run"]
LONG = ["--model.replicas=2", "--data.timesteps=1000000"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("whole"), *LONG, "--trainer.val_check_interval=1.0")


def test_sharded_replicas_are_those_of_one_process():
    scan = "--model.rate=[0.01,0.02,0.03,1000]"
    output = finish(Forked(*TWO, scan))
    assert output.count("Reached") == output.count("diverged") == 1
    torch.testing.assert_close(
        saved("run")["state_dict"],
        saved(fit("one", scan))["state_dict"],
        rtol=0,
        atol=0,
        equal_nan=True,
    )
    for name in "val/loss", "diverged_at":
        assert metrics("run")[name] == metrics("one")[name]


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the child through /proc")
@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        ("child", signal.SIGKILL, None),
        ("first", signal.SIGKILL, -9),
        ("child", signal.SIGTERM, 143),
    ],
)
def test_when_one_process_ends_the_job_ends_and_resumes_on_one(victim, number, code, uninterrupted):
    process = Forked(*TWO, *LONG, "--data.chunk_steps=500")
    wait_for_training(process, "run")
    child = int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())
    os.kill(child if victim == "child" else process.pid, number)
    # Lightning's watcher may get there before our message does.
    assert process.wait(60) in ([code] if code else [2, -9])
    output = finish(process, process.returncode)
    assert saved("run")["clock"] < 1_000_000
    usual = ["fit", "--config=run/config.yaml", "--ckpt_path=last"]
    command = printed_command(output) if "--ckpt_path" in output else usual
    run(
        *command,
        "--trainer.devices=1",
        "--data.chunk_steps=50000",
        "--trainer.val_check_interval=1.0",
    )
    assert_same_weights("run", uninterrupted)


def test_averaging_matches_copies_trained_by_hand_across_a_resume():
    first = *TWO, "--scaling.mode=average", "--scaling.every=250", "--trainer.max_steps=1"
    rest = "fit", "--config=run/config.yaml", "--ckpt_path=last", "--trainer.max_steps=-1"
    for command, clock in (first, 500), (rest, 2000):
        for task in srun([2], *command):
            finish(task)
        assert saved("run")["clock"] == clock

    stream = LatentProcess(6, 2, innovation=0.158113883)
    stream.open()
    copies = [Impression([3], rate=0.002, top_noise=0.158113883, biases="none") for _ in range(2)]
    for copy in copies:
        copy.prepare(6)
    for first in range(0, 2000, 500):
        for rank, copy in enumerate(copies):
            chunk = PhaseGating().mark(stream.read("train", first + 250 * rank, 250), copy)
            copy.engine.run(chunk, copy.engine.resting_state(), learning=True)
        for one, other in zip(*(copy.parameters() for copy in copies), strict=True):
            other.copy_(one.add_(other).div_(2))
    for name, weight in copies[0].weights.items():
        assert saved("run")["state_dict"][name].equal(weight)


@given(st.integers(1, 300), st.integers(0, 2), st.integers(2, 4), st.integers(1, 40))
def test_with_averaging_each_timestep_of_a_pass_is_seen_once(length, done, processes, every):
    seen, clocks = [], set()
    for rank in range(processes):
        stream = LatentProcess(2, 1, timesteps=length)
        stream.open()
        stream.cursor.position, stream.cursor.share = done * length, Share(rank, processes, every)
        chunks = list(stream.train_dataloader())
        seen += [step for chunk in chunks for step in range(chunk.start, chunk.stop)]
        clocks.add(tuple(chunk.stop + chunk.others_after for chunk in chunks))
    assert sorted(seen) == list(range(done * length, (done + 1) * length))
    assert len(clocks) == 1


def test_one_replica_cannot_be_sharded(capsys):
    assert "--scaling.mode average" in refusal(capsys, *TWO)
