"""Runs under the variables that srun and torchrun set, with neither of them installed."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import impression
from lightning_app.system.slurm import SlurmTasks
from tests.forked import Forked, meeting_place, srun, srun_variables
from tests.support import (
    SMALL,
    assert_same_weights,
    finish,
    fit,
    refusal,
    saved,
    wait_for_training,
)

FOUR = ["--model.replicas=4", "--trainer.val_check_interval=1.0"]
FIT = ["fit", *SMALL, *FOUR, "--run_dir=run"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("alone"), *FOUR)


@pytest.fixture
def setting(monkeypatch):
    return lambda variables: [monkeypatch.setenv(*item) for item in variables.items()]


def test_tasks_stop_on_the_time_limits_signal_and_resume_on_unequal_nodes():
    long = "--data.timesteps=300000", "--checkpoint.every_seconds=0"
    first, second = tasks = srun([2], *FIT, *long, "--data.chunk_steps=100")
    wait_for_training(first, "run")
    for task in tasks:
        task.send_signal(signal.SIGUSR1)
    assert "Stopped at" in finish(first, 138) and "Stopped" not in finish(second)
    assert 0 < saved("run")["clock"] < 300_000

    again = "fit", "--config=run/config.yaml", "--ckpt_path=last", "--data.chunk_steps=50000"
    assert "".join(map(finish, srun([2, 1], *again))).count("Reached") == 1
    assert_same_weights("run", fit("whole", *FOUR, *long))
    assert "".join(map(finish, srun([2], *again))).count("nothing is left to do") == 1


def test_torchrun_on_two_nodes_needs_no_flags(alone):
    shared = meeting_place() | {"TORCHELASTIC_RUN_ID": "none", "LOCAL_RANK": "0"}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "1", "GROUP_WORLD_SIZE": "2"}
    nodes = [Forked(*FIT, variables=shared | {"RANK": k, "GROUP_RANK": k}) for k in "01"]
    assert "".join(map(finish, nodes)).count("Reached") == 1
    assert_same_weights("run", alone)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--run_dir=taken", "already holds a run"),  # Only the first task sees this.
        ("--gate.test_level=10", "--gate.test_level is 10"),
        ("--trainer.devices=3", "Leave out --trainer.devices"),
    ],
)
def test_if_a_task_cannot_start_all_end_and_one_says_why(option, cause):
    Path("taken").mkdir()
    Path("taken/last.ckpt").touch()
    output = "".join(finish(task, 2) for task in srun([2], *FIT, option))
    assert output.count("error: ") == 1 and cause in output


@pytest.mark.parametrize("option", ["--seed_everything={rank}", "--seed_everything=1"])
def test_tasks_with_a_folder_each_are_runs_of_their_own(option):
    for task in srun([2], "fit", *SMALL, option, "--run_dir=run{rank}"):
        output = finish(task)
        assert output.count("a run of its own") == 1 and "Reached" in output
    assert_same_weights("run1", fit("alone", "--seed_everything=1"))
    assert saved("run0")["clock"] == saved("run1")["clock"]


def test_a_sweep_outlives_a_task_that_cannot_start():
    good, bad = srun([2], "fit", *SMALL, "--gate.test_level={rank}e1", "--run_dir=run{rank}")
    assert "--gate.test_level is 10" in finish(bad, 2) and "Reached" in finish(good)


@pytest.mark.parametrize("is_copy", [True, False])
def test_tasks_part_if_their_data_differ(is_copy):
    for rank in range(2):
        np.save(f"{rank}.npy", np.random.default_rng(0 if is_copy else rank).normal(size=(60, 3)))
    flags = "--config=impression/recording", "--model.backend=torch", "--model.latents=[2]"
    flags += "--data.path={rank}.npy", "--data.timesteps=20", "--trainer.val_check_interval=1.0"
    flags += (
        ("--model.replicas=2", "--run_dir=run") if is_copy else ("--trainer.default_root_dir=.",)
    )
    output = "".join(map(finish, srun([2], "fit", *flags)))
    assert output.count("Reached") == (1 if is_copy else 2)


def test_a_task_with_one_device_is_a_run_of_its_own(alone, setting):
    setting(srun_variables(4)[3])
    assert_same_weights(fit("run", *FOUR, "--trainer.devices=1"), alone)
    impression.fit(alone / "config.yaml", overrides={"run_dir": "python"})
    assert_same_weights("python", alone)


def test_a_job_script_without_srun_waits_for_no_tasks(alone, setting, capsys):
    setting({k: v for k, v in srun_variables(4)[0].items() if "STEP" not in k})
    assert_same_weights(fit("run", *FOUR), alone)
    assert "with srun or torchrun" in refusal(capsys, *FIT, "--trainer.num_nodes=2")


def test_the_shell_of_srun_pty_is_no_task(setting, monkeypatch):
    setting(srun_variables(4)[0] | {"SLURM_PTY_PORT": "37103"})
    monkeypatch.setattr(os, "ctermid", lambda: "terminal")
    assert SlurmTasks.detect()
    Path("terminal").touch()
    assert not SlurmTasks.detect()


def test_the_steps_nodes_are_read_in_slurms_notation(setting, monkeypatch):
    for name in meeting_place():
        monkeypatch.delenv(name, raising=False)
    setting(srun_variables(4, 4, 1)[0])
    setting({"SLURM_STEP_TASKS_PER_NODE": "4(x2),1", "SLURM_STEP_NODELIST": "n[07-08],m3"})
    tasks = SlurmTasks()
    assert (tasks.tasks_by_node(), tasks.main_address) == ([4, 4, 1], "n07")
    port = tasks.main_port
    setting({"SLURM_STEP_ID": "1"})
    assert tasks.main_port != port


def test_a_machine_with_slurm_gets_no_advice_to_use_it(monkeypatch, recwarn):
    Path("srun").touch(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    fit("run", *FOUR)
    assert not [warning for warning in recwarn if "srun" in str(warning.message)]
