"""A small program for each row of docs/interface.md. A change that breaks one breaks a promise."""

import csv
import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml

import impression
from impression import (
    Activity,
    Blueprint,
    Changes,
    Chunk,
    Learner,
    Moment,
    Noise,
    Split,
    Stream,
    drive,
    outer,
    within,
)
from lightning_app.cli import main

ROOT = Path(__file__).parent.parent
ROWS = np.sin(np.arange(60)[:, None] / [3, 5, 7])
BRIEF = {
    "model.backend": "torch",  # Compiling would take longer than these runs.
    "data.timesteps": 20,
    "trainer.val_check_interval": 1.0,
    "trainer.enable_progress_bar": False,
}
SHIPPED = {
    "auditory": "all_learn costly gated no_context",
    "balance": "bars bars_decay bars_pruned bars_simultaneous bars_slow bars_somatic "
    "mnist recording scenes scenes_edges speech",
    "classic": "actor_critic balanced bcm digits eprop force oja predictive_coding reward_stdp "
    "sanger stdp",
    "decision": "hierarchical lesion parallel parallel_redundant relearn_intermittent "
    "relearn_sustained rflo rflo_weak_input",
    "environments": "bandit gymnasium_cart_pole gymnasium_pendulum water_maze",
    "impression": "backpropagation filter learned_noise lesion nvi nvi_alternating "
    "recording rotation speech speech_deep speech_nvi synthetic wake_sleep",
    "microcircuit": "association mnist mnist_backpropagation mnist_frozen mnist_shallow "
    "mnist_top_down regression regression_sparse self_predicting",
    "task_plasticity": "classification estimation",
}


def exit_code(*arguments):
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code or 0
    return 0


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a run on a.csv, which lies beside it."""
    folder = tmp_path_factory.mktemp("interface")
    np.savetxt(folder / "a.csv", ROWS, delimiter=",", header="a,b,c", comments="")
    flags = [f"--{name}={value}" for name, value in BRIEF.items()]
    flags += [f"--data.path={folder}/a.csv", f"--run_dir={folder}/run", "--model.latents=[2]"]
    assert exit_code("fit", "--config=impression/recording", *flags) == 0
    return folder / "run"


def test_the_command_line(run):
    checkpoint = f"--ckpt_path={run}/last.ckpt"
    assert exit_code("inspect", "--data.path", run.parent / "a.csv") == 0
    for command, split in ("validate", "val"), ("test", "test"):
        assert exit_code(command, checkpoint, "--out", "scores.json") == 0
        assert f"{split}/r2" in json.loads(Path("scores.json").read_text())
    assert exit_code("new", "a_new_rule", "--like", "oja") == 0
    assert Path("a_new_rule.py").exists() and Path("a_new_rule.yaml").exists()
    for command in "sample", "report", "audit", "reproduce":
        assert exit_code(command, "--help") == 0
    assert exit_code("fit", "--config=impression/synthetic", "--model.rat=1") == 2
    assert exit_code("validate", "--ckpt_path=nowhere.ckpt") == 2


def test_configs(run):
    for family, names in SHIPPED.items():
        for name in names.split():
            config = yaml.safe_load((ROOT / "configs" / family / f"{name}.yaml").read_text())
            for section, base in ("model", Learner), ("data", Stream):
                module, _, kind = config[section]["class_path"].rpartition(".")
                assert issubclass(getattr(importlib.import_module(module), kind), base)
    saved = yaml.safe_load((run / "config.yaml").read_text())
    assert saved.keys() >= {"seed_everything", "trainer", "gate", "inactivation", "checkpoint"}
    assert saved["model"]["class_path"] == "lit_models.impression.Impression"
    assert saved["model"]["init_args"]["latents"] == [2]
    assert saved["data"]["class_path"] == "datamodules.recording.Recording"


def test_output(run):
    files = {file.name.partition(".tfevents")[0] for file in run.iterdir()}
    assert files >= {"config.yaml", "last.ckpt", "best.ckpt", "validation.csv", "events.out"}
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["timesteps"] == 20 and metrics.keys() >= {"timesteps_per_second", "val/r2"}
    table = list(csv.DictReader((run / "validation.csv").read_text().splitlines()))
    assert [(row["timestep"], row["replica"]) for row in table] == [("0", "0"), ("20", "0")]

    assert exit_code("predict", f"--ckpt_path={run}/last.ckpt", "--out=a.npz") == 0
    with np.load("a.npz") as response:
        shapes = {name: response[name].shape for name in ("latents", "reconstruction", "surprise")}
        assert shapes == {"latents": (60, 2), "reconstruction": (60, 3), "surprise": (60,)}
        assert response["channels"].tolist() == ["a", "b", "c"]
    assert exit_code("export", f"--ckpt_path={run}/last.ckpt", "--out=a.csv") == 0
    weights = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert list(weights[0]) == ["name", "row", "column", "value"]
    assert {row["name"] for row in weights} >= {"basal_weight1", "leak", "offset", "scale"}


def test_the_keys_of_a_report(run):
    assert exit_code("report", f"--ckpt_path={run}/last.ckpt", "--out=out") == 0
    report = json.loads(Path("out/report.json").read_text())
    keys = "data learner timesteps replica channels latents rows seconds_per_row warnings scores"
    assert report.keys() >= {*keys.split(), "curve", "ordered"}
    keys = "mean rotation loadings variance_explained time_constant_rows"
    assert report["ordered"].keys() >= {*keys.split()}


def test_the_keys_of_claims(monkeypatch):
    monkeypatch.delenv("IMPRESSION_DATA", raising=False)  # Without its data, 4a trains nothing.
    assert exit_code("reproduce", "impression", "--only", "4a", "--out=out") == 0
    claims = {claim["id"]: claim for claim in json.loads(Path("out/claims.json").read_text())}
    keys = "id claim criterion paper outcome passed verdict summary measured finding control"
    assert claims["4a"].keys() >= {*keys.split(), "scale", "seed"}


def test_python():
    model = impression.fit("impression/recording", ROWS, BRIEF | {"model.latents": [2]})
    assert isinstance(model, impression.Model)
    assert (model.channels, model.replicas, model.timesteps) == (["0", "1", "2"], 1, 20)
    assert model.history["val/r2"].shape == (1, 2)
    model.learn(ROWS[:4])
    model.save("a.ckpt")
    again = impression.load("a.ckpt")
    assert again.timesteps == 24
    np.testing.assert_array_equal(again.weights()["leak"], model.weights()["leak"])
    latents = again.encode(ROWS[:2])["latents"]
    again.step(ROWS[5])
    again.reset()
    np.testing.assert_allclose(again.step(ROWS[0])["latents"], latents[0], atol=1e-6)
    assert again.record(["layer1"], ROWS[:2])["layer1"].shape == (2, 2)
    with pytest.raises(impression.InputError):
        again.encode(ROWS[:, :2])
    assert impression.load("a.ckpt", {"model.backend": "auto"}).sample(5).shape == (5, 3)


def test_the_estimator():
    overrides = {name: value for name, value in BRIEF.items() if name != "data.timesteps"}
    estimator = impression.Estimator(latents=2, timesteps=20, overrides=overrides)
    latents = estimator.fit(ROWS).partial_fit(ROWS[:4]).transform(ROWS[:20])
    assert estimator.inverse_transform(latents).shape == (20, 3)
    assert estimator.score(ROWS[:20]) <= 1 and isinstance(estimator.model_, impression.Model)


class Ramp(Stream):
    """Its stimulus is the timestep, its target twice that, and it resets every fourth timestep."""

    def open(self) -> None:
        self.channels = [f"seed{self.seed}"]

    def length(self, split: Split) -> int:
        return 8 if split == "train" else 4

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        time = torch.arange(start, start + steps)
        stimulus = time[:, None].float()
        return Chunk(split, start, stimulus, time % 4 == 0, targets={"goal": 2 * stimulus})


class Counter(Learner):
    """It adds up, in its weights, each thing that a rule is given."""

    objective = "error"
    differentiable = "error"
    uniform_noise = True
    SUMS = "stimulus", "gate", "noise", "targets", "timestep", "trace", "alive", "step_ms"

    def __init__(self, rate: float | list[float] = 1.0, neurons: int = 2, **kwargs) -> None:
        super().__init__(**kwargs)
        self.neurons = neurons
        self.add_rate("rate", rate)

    def resized(self, factor: float) -> dict:
        return super().resized(2 * factor)

    def build(self, network: Blueprint, channels: int) -> None:
        network.add_population("cells", self.neurons)
        network.add_state("trace", 1)
        network.add_noise("jitter", 1)
        network.add_target("goal", 1)
        network.add_weight("weight", (self.neurons, channels), 1.0)
        for name in self.SUMS:
            network.add_weight(f"{name}_sum", 1)

    def respond(self, now: Moment, before: Activity) -> Activity:
        cells = now.silence("cells", drive(self.weight, now.stimulus))
        return {"cells": cells, "trace": before["trace"] + 1}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        one, cells = torch.ones_like(activity["trace"]), activity["cells"]
        seen = [now.stimulus, now.gate, ((now.noise["jitter"] - 0.5).abs() <= 0.5).float()]
        seen += [now.broadcast("goal", now.targets["goal"]), now.timestep * one, activity["trace"]]
        seen += [now.silence("cells", torch.ones_like(cells)).sum(1, True), self.step_ms * one]
        sums = {f"{name}_sum": self.rate * x for name, x in zip(self.SUMS, seen, strict=True)}
        return sums | {"weight": within(self.weight, outer(cells, now.stimulus), 0, 3)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, torch.Tensor]:
        return {"error": activity["trace"][:, 0] + 100 * now.learning}


@pytest.fixture(scope="module")
def counter():
    """After eight timesteps, for the last two of which one of its two cells is silent."""
    config = {
        "seed_everything": 7,
        "model": {"class_path": f"{__name__}.Counter", "init_args": {"rate": [1.0, 0.5]}},
        "data": {"class_path": f"{__name__}.Ramp"},
        "gate": {"open_steps": 3, "closed_steps": 1},
        "inactivation": {"events": [{"population": "cells", "share": 0.5, "start": 6}]},
    }
    return impression.fit(config, overrides=BRIEF | {"data.timesteps": 8, "trainer.max_epochs": 1})


def test_a_rule(counter):
    assert counter.weights()["weight"].tolist() == [[3], [3]]
    weight, pre = torch.tensor([[[1.0, 2], [3, 4]]]), torch.tensor([[1.0, 10]])
    assert drive(weight, pre).tolist() == [[21, 43]]
    assert outer(2 * pre[:, :1], pre).tolist() == [[[2, 20]]]
    assert within(weight, weight, 0, 5).tolist() == [[[1, 2], [2, 1]]]


def test_the_members_of_learner(counter):
    assert counter.history["val/error"][:, -1].tolist() == [2.5, 2.5]
    assert [counter.weights(replica=k)["step_ms_sum"].item() for k in (0, 1)] == [8, 4]
    assert Counter(neurons=3).resized(2) == {"neurons": 12}
    assert (Learner.objective, Learner.differentiable, Learner.uniform_noise) == (
        "loss",
        None,
        False,
    )


def test_the_members_of_blueprint(counter):
    seen = counter.record(["cells", "trace", "weight"], timesteps=4)
    shapes = {name: values.shape for name, values in seen.items()}
    assert shapes == {"cells": (4, 2), "trace": (4, 1), "weight": (4, 2, 1)}
    assert counter.weights()["noise_sum"].item() == 8


def test_the_members_of_moment(counter):
    wanted = {"stimulus": 28, "gate": 6, "targets": 56, "timestep": 28, "alive": 14}
    assert {name: counter.weights()[f"{name}_sum"].item() for name in wanted} == wanted


def test_the_members_of_stream(counter):
    assert (counter.channels, counter.timesteps) == (["seed7"], 8)


def test_the_members_of_chunk(counter):
    chunk = Ramp().read("val", 3, 2)
    assert (chunk.split, chunk.start, chunk.resets.tolist()) == ("val", 3, [False, True])
    assert (chunk.stimulus.tolist(), chunk.targets["goal"].tolist()) == ([[3], [4]], [[6], [8]])
    assert counter.weights()["trace_sum"].item() == 2 * (1 + 2 + 3 + 4)


def test_the_members_of_noise():
    """The numbers are those of the first release."""
    noise = Noise(7, "waves", "train")
    np.testing.assert_allclose(noise.normal(5, 1, 2), [[-0.1628122, -1.19911671]], rtol=1e-6)
    np.testing.assert_allclose(noise.uniform(5, 1, 2), [[0.79629415, 0.31941777]], rtol=1e-6)
    assert np.array_equal(noise.normal(0, 6, 2)[5:], noise.normal(5, 1, 2))
    assert not np.array_equal(Noise(7, "waves", "val").normal(5, 1, 2), noise.normal(5, 1, 2))


@pytest.mark.filterwarnings("ignore")
def test_a_stream_and_the_callbacks_in_a_trainer_of_ones_own():
    lesion = impression.Inactivation([{"population": "cells", "share": 0.5, "start": 6}])
    callbacks = [impression.PhaseGating(open_steps=3, closed_steps=1), lesion]
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", callbacks=callbacks, **quiet)
    trainer.fit(learner := Counter(backend="torch"), Ramp())
    assert [learner.stimulus_sum.item(), learner.gate_sum.item(), learner.alive_sum.item()] == [
        28,
        6,
        14,
    ]


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("lit_models", "Activity Blueprint Changes Learner Moment drive outer within"),
        ("datamodules.errors", "InputError"),
        ("datamodules.stream", "Stream"),
        ("datamodules.chunk", "Chunk Split"),
        ("datamodules.primitives.noise", "Noise"),
    ],
)
def test_the_longer_paths(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(module), name) is getattr(impression, name)


def test_the_longer_path_to_load(run):
    from lightning_app import load

    assert load(run / "last.ckpt", {"model.rate": 0.0005}).channels == ["a", "b", "c"]


@pytest.mark.parametrize("page", ["networks", "environments"])
def test_the_programs_of_the_manual(page):
    text, names = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8"), {"__name__": page}
    for program in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(program, names)
    if page == "networks":
        assert len(names["spikes"].times) > 1000 and names["weights"].data.std() > 0
    else:
        assert names["model"].timesteps > 300_000
