import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.synthetic import LatentProcess
from examples.oja import Oja
from lit_models import Blueprint
from lit_models.rule import Rate
from tests.support import (
    ROOT,
    assert_same_weights,
    events,
    finish,
    metrics,
    refusal,
    resume,
    run,
    saved,
    start,
)

SOURCE = (ROOT / "examples/oja.py").read_text(encoding="utf-8")
OJA = f"--config={ROOT}/examples/oja.yaml"
BRIEF = ["--data.timesteps=200", "--data.held_out_steps=20", "--trainer.val_check_interval=0.5"]


def test_the_tutorial_shows_the_source_of_oja():
    assert SOURCE in (ROOT / "docs/rules.md").read_text(encoding="utf-8")


def test_oja_finds_the_first_principal_component():
    stream, learner = LatentProcess(channels=20, latents=3), Oja(rate=[1e-3, 5e-4])
    stream.open()
    learner.prepare(20)
    chunk = stream.read("train", 0, 15_000)
    learner.engine.learn(chunk)
    component = np.linalg.eigh(np.cov(chunk.stimulus.numpy().T)).eigenvectors[:, -1]
    np.testing.assert_allclose(np.abs(learner.weight[:, 0].numpy() @ component), 1, atol=0.03)


def test_predictive_coding_learns_its_own_stream_and_writes_results():
    config = f"--config={ROOT}/examples/predictive_coding.yaml"
    run("fit", config, "--run_dir=run", "--data.timesteps=4000", "--trainer.val_check_interval=0.5")
    first, *_, last = (point.value for point in events("run").Scalars("val/loss"))
    assert last < 0.03 < 0.5 < first
    run("predict", config, "--ckpt_path=run/last.ckpt", "--out=response.npz")
    run("export", config, "--ckpt_path=run/last.ckpt", "--out=weights.npz")
    assert np.load("response.npz")["causes"].shape == (500, 6)
    assert np.load("weights.npz")["down"].shape == (16, 6)


def test_the_tutorial_exports_the_scan_that_it_trains():
    Path("examples").symlink_to(ROOT / "examples")
    lines = (ROOT / "docs/rules.md").read_text(encoding="utf-8").splitlines()
    fit, export, *_ = (shlex.split(line)[2:] for line in lines if line.startswith("python train"))
    run(*fit, *BRIEF)
    run(*export)
    assert list(Path().glob("oja*.csv"))


def test_a_rule_in_the_working_folder_runs_on_two_devices():
    Path("mine.py").write_text(SOURCE, encoding="utf-8")
    options = [OJA, *BRIEF, "--model.replicas=2"]
    finish(start("fit", *options, "--model=mine.Oja", "--trainer.devices=2", "--run_dir=two"))
    run("fit", *options, "--run_dir=one")
    torch.testing.assert_close(saved("one")["state_dict"], saved("two")["state_dict"])
    assert len(metrics("two")["val/loss"]) == 2


def test_a_number_is_a_shape_with_one_axis():
    network = Blueprint()
    network.add_state("trace", 3)
    network.add_weight("bias", np.int64(4), sd=1.0)
    assert network.resting_state(2, "cpu")["trace"].shape == (2, 3)
    assert dict(network.starting_weights(0, range(2)))["bias"].shape == (2, 4)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_a_rate_multiplies_along_the_replicas(shape):
    rate, ones = torch.tensor([[2.0], [3.0], [5.0]]).as_subclass(Rate), torch.ones(3, *shape)
    for product in rate * ones, ones * rate, -2 * -rate / 2 * ones:
        assert product.shape == ones.shape
        assert [set(row.flatten().tolist()) for row in product] == [{2}, {3}, {5}]


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ('return {"output"', 'return {"outptu"', 'does not return "output"'),
        ('return {"weight"', 'return {"weights"', "not a weight"),
        ("- forgetting)}", "- forgetting).mT}", "It should be [1, 1, 20]"),
        ('post="output"', 'post="out"', "Name populations"),
        ("square().mean(1)", "square().mean()", "measure"),
        ('add_weight("weight"', 'add_weight("respond"', "Rename the weight"),
        ('("output", 1)', '("output", (1,))', '"output" the size (1,)'),
        ("(1, channels)", "(1, channels / 1)", '"weight" the size 20.0'),
        ('add_population("output", 1)', 'add_noise("jitter", (1,))', "whole number"),
        ("now.stimulus)}", 'now.noise["jitter"])}', "Call add_noise"),
        ("now.stimulus)}", 'now.targets["goal"])}', "Call add_target"),
        ("now.stimulus)}", 'before["trace"])}', "Call add_state"),
        ("now.stimulus)}", "now.stimulus.clone().normal_())}", 'another "output"'),
        (
            'post = activity["output"]',
            'post = self.mean = 0.99 * getattr(self, "mean", 0) + 0.01 * activity["output"]',
            'plasticity gives another "weight"',
        ),
    ],
)
def test_a_slip_in_a_rule_is_named(capsys, monkeypatch, right, wrong, named):
    assert right in SOURCE
    Path("slip.py").write_text(SOURCE.replace(right, wrong), encoding="utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "slip", raising=False)
    assert named in refusal(capsys, "fit", OJA, "--model=slip.Oja")
    assert not Path("checkpoints").exists()


def test_a_flag_prints_the_compiled_code_and_trains_nothing(capsys):
    run("fit", OJA, "--print_code")
    printed = capsys.readouterr().out
    assert "weight.weight[i0] <- " in printed and "define void @run" in printed
    assert not Path("checkpoints").exists()


def test_a_rule_with_lightning_hooks_of_its_own_still_resumes_exactly(monkeypatch):
    hooks = "    def on_fit_start(self): pass\n    def setup(self, stage): pass\n"
    Path("hooked.py").write_text(SOURCE + hooks, encoding="utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    run("fit", OJA, *BRIEF, "--model=hooked.Oja", "--run_dir=run", "--trainer.max_steps=1")
    resume("run", "--trainer.max_steps=-1")
    run("fit", OJA, *BRIEF, "--run_dir=whole")
    assert_same_weights("run", "whole")
