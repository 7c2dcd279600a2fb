"""What should hold on a GPU: `make test-gpu`.

Each test also runs with the CPU in the GPU's place, so that it is known to work.
"""

import pytest
import torch

from tests.forked import Forked
from tests.support import (
    SMALL,
    assert_same_weights,
    disagreements,
    finish,
    fit,
    metrics,
    resume,
    saved,
    start,
)

SHORT = [
    "--data.timesteps=120",
    "--data.held_out_steps=30",
    "--data.chunk_steps=40",
    "--model.replicas=2",
    "--trainer.val_check_interval=1.0",
    '--inactivation.events=[{"population": "layer1", "neurons": [0]}]',
]


def gpus(count):
    missing = pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU(s)")
    return pytest.param("cuda", marks=[pytest.mark.gpu, missing])


def on(accelerator):
    return *SHORT, f"--trainer.accelerator={accelerator}", "--model.backend=torch"


def assert_agree(folder, other):
    """The weights have moved, and as far as each other to within rounding."""
    untrained = saved(fit("untrained", *SHORT, "--trainer.max_steps=0"))["state_dict"]
    ours, theirs = (saved(run)["state_dict"] for run in (folder, other))
    assert not untrained["basal_weight1"].equal(ours["basal_weight1"])
    assert all(value.device.type == "cpu" and value.isfinite().all() for value in ours.values())
    assert disagreements(untrained, theirs, ours) == []
    assert metrics(folder)["val/loss"] == pytest.approx(metrics(other)["val/loss"], rel=1e-3)


@pytest.mark.parametrize("accelerator", [gpus(1), "cpu"])
def test_a_device_agrees_with_compiled_code_on_the_cpu(accelerator):
    assert_agree(fit("device", *on(accelerator)), fit("compiled", *SHORT))


@pytest.mark.parametrize("accelerator", [gpus(1), "cpu"])
def test_a_resume_is_exact(accelerator):
    assert saved(fit("run", *on(accelerator), "--trainer.max_steps=1"))["clock"] == 40
    resume("run", "--trainer.max_steps=-1")
    assert_same_weights("run", fit("whole", *on(accelerator)))


@pytest.mark.parametrize("accelerator", [gpus(2), "cpu"])
def test_two_devices_agree_with_one(accelerator):
    launch = Forked if accelerator == "cpu" else start  # CUDA does not survive a fork.
    finish(launch("fit", *SMALL, *on(accelerator), "--trainer.devices=2", "--run_dir=two"))
    assert_agree("two", fit("one", *on(accelerator)))
