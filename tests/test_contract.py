"""What holds for every learner. Each shipped config is run through it, on both backends."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from lightning_app.application import Application
from lightning_app.config_files import read_config, shipped_configs
from lightning_app.invocation import Invocation
from tests.support import assert_identical, assert_same_weights, metrics, resume, run, saved

BRIEF = [
    "--data.timesteps=70",
    "--trainer.max_epochs=2",
    "--trainer.limit_val_batches=1",
    "--trainer.check_val_every_n_epoch=2",
]


@pytest.fixture(scope="session")
def sounds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sounds")
    for number, samples in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (6, 4000))):
        soundfile.write(folder / f"{number}.wav", samples, 8000)
    return folder


@pytest.fixture(params=list(shipped_configs()))
def config(request, sounds):
    options = [f"--config={request.param}", *BRIEF, "--data.chunk_steps=50"]
    if "synthetic" not in read_config(shipped_configs()[request.param])["data"]["class_path"]:
        options.append(f"--data.path={sounds}")
    else:
        options.append("--data.held_out_steps=50")
    return options


@pytest.fixture(params=["torch", "numba"])
def options(request, config):
    return [*config, f"--model.backend={request.param}"]


def fit(folder, *options):
    run("fit", f"--run_dir={folder}", *options)
    return Path(folder)


def test_backends_agree(config):
    for backend in "torch", "numba":
        fit(backend, *config, f"--model.backend={backend}", "--model.replicas=2")
    assert saved("numba")["clock"] == 140
    torch.testing.assert_close(
        saved("torch")["state_dict"], saved("numba")["state_dict"], rtol=1e-3, atol=1e-5
    )
    for name, values in metrics("torch").items():
        if name.startswith("val/"):
            assert metrics("numba")[name] == pytest.approx(values, rel=1e-3, abs=1e-4)


def test_resume_chunk_size_and_evaluation_change_nothing(options):
    whole = fit("whole", *options)
    untrained = fit("untrained", *options, "--trainer.max_steps=0")
    assert not torch.equal(
        *(
            torch.cat([w.flatten() for w in saved(f)["state_dict"].values()])
            for f in (whole, untrained)
        )
    )

    stopped = fit("stopped", *options, "--data.chunk_steps=13", "--trainer.max_steps=7")
    assert saved(stopped)["clock"] == 83  # In mid-pass, and in mid-phase.
    resume(stopped, "--trainer.max_steps=-1", "--data.chunk_steps=31")
    assert_same_weights(stopped, whole)
    assert_same_weights(fit("unevaluated", *options, "--trainer.limit_val_batches=0"), whole)


def test_a_replica_does_not_depend_on_the_others(options):
    few, many = (
        saved(fit(f"run{n}", *options, f"--model.replicas={n}"))["state_dict"] for n in (2, 5)
    )
    assert any(not torch.equal(values[0], values[1]) for values in few.values())
    first = {name: values[:2] for name, values in many.items()}
    if "--model.backend=numba" in options:
        assert_identical(few, first)
    else:
        torch.testing.assert_close(few, first, rtol=1e-3, atol=1e-5)


def test_the_definition_needs_no_cpu_and_reads_nothing_back(config):
    """On PyTorch's meta device, a tensor made elsewhere or a value sent to the host is an error."""
    app = Application(Invocation.parse("fit", config))
    app.prepare()
    learner = app.model.to("meta")
    chunk = app.config_init.gate.mark(app.datamodule.read("train", 0, 3).to("meta"), learner)
    for learning in True, False:
        traces = learner.run(chunk, learner.state, learning=learning)
        assert {trace.device.type for trace in traces.values()} == {"meta"}
