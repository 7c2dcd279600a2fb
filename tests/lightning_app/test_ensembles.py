import re

import numpy as np
import pytest

from tests.support import (
    FEW_VALIDATIONS,
    SMALL,
    assert_identical,
    disagreements,
    events,
    fit,
    metrics,
    refusal,
    resume,
    run,
    saved,
)


def replica(folder, number):
    return {name: values[number] for name, values in saved(folder)["state_dict"].items()}


@pytest.mark.parametrize(
    ("option", "values"), [("model.rate", [0.01, 0.03]), ("gate.open_steps", [2, 5])]
)
def test_each_replica_of_a_scan_is_the_run_with_its_value(option, values):
    common = "--model.replicas=4", FEW_VALIDATIONS
    fit("scan", f"--{option}={values}", *common)
    for number in 0, 3:
        fit(f"plain{number}", f"--{option}={values[number % 2]}", *common)
        assert_identical(replica("scan", number), replica(f"plain{number}", number))


def test_tensorboard_has_the_mean_the_spread_and_each_point_of_a_scan():
    log, losses = events(fit("run", "--model.rate=[0.01,0.02,0.03]")), metrics("run")["val/loss"]
    assert len(losses) == 3
    for tag, value in (
        ("val/loss", np.mean(losses)),
        ("val/loss_sd", np.std(losses, ddof=1)),
        ("scan/val/loss/rate=0.02", losses[1]),
    ):
        assert log.Scalars(tag)[-1].value == pytest.approx(value)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_divergence_stops_the_run_and_keeps_the_last_good_checkpoint(backend, capsys):
    fit(
        "run",
        f"--model.backend={backend}",
        "--data.timesteps=100",
        "--trainer.val_check_interval=0.5",
    )
    again = "fit", "--ckpt_path=run/last.ckpt", "--model.rate=1000", "--data.timesteps=2000"
    error = refusal(capsys, *again)
    timestep = int(re.search(r"replica 0 diverged at timestep (\d+)", error)[1])
    assert 100 < timestep < 200 and "--model.rate" in error
    assert f"timestep {timestep}:" in refusal(capsys, *again, "--data.chunk_steps=7")
    assert saved("run")["clock"] == 100
    assert all(values.isfinite().all() for values in saved("run")["state_dict"].values())


def test_in_a_scan_the_others_go_on(capsys):
    fit("run", "--model.rate=[1000,0.01]")
    resume("run", "--trainer.max_epochs=2")
    assert capsys.readouterr().out.count("replica 0 (rate=1000) diverged") == 1
    assert metrics("run")["val/loss"][0] is None
    assert 0 < metrics("run")["diverged_at"][0] < 100 and metrics("run")["diverged_at"][1] is None
    fit("calm", "--model.rate=[0.01,0.01]", "--trainer.max_epochs=2")
    assert_identical(replica("run", 1), replica("calm", 1))
    assert "diverged" in refusal(capsys, "fit", *SMALL, "--model.rate=[1000,2000]")


@pytest.mark.parametrize(
    "options",
    [
        SMALL,
        ["--config=decision/rflo", "--data.held_out_trials=4"],
        ["--config=task_plasticity/classification", "--data.held_out_steps=8"],
    ],
)
def test_replicas_with_their_own_streams(options):
    brief = (
        "--model.replicas=3",
        "--data.timesteps=300",
        "--trainer.max_epochs=1",
        "--trainer.limit_val_batches=0",
    )
    own = "--model.own_streams=true"
    runs = {"shared": [], "own": [own], "cut": [own, "--data.chunk_steps=70"]}
    runs |= {
        "torch": [own, "--model.backend=torch"],
        "start": ["--trainer.max_epochs=0", "--trainer.limit_val_batches=1"],
    }
    for name, more in runs.items():
        run("fit", *options, *brief, *more, f"--run_dir={name}")
    shared, own, cut, defined, start = (
        {k: v for k, v in saved(name)["state_dict"].items() if "carried" not in k} for name in runs
    )
    assert_identical(own, cut)
    assert not disagreements(start, defined, own)
    assert [all(own[k][r].equal(shared[k][r]) for k in own) for r in range(3)] == [1, 0, 0]
