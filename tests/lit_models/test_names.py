"""A rule may use any name that is not in the documented interface, or Lightning's or PyTorch's."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import impression
from datamodules.synthetic import LatentProcess
from examples.oja import Oja
from impression import Learner, drive, outer
from lit_models.framework import Framework
from lit_models.shortcuts import Shortcut, WithShortcuts
from tests.support import resume, run

DOCUMENTED = {"build", "respond", "plasticity", "measure", "resized", "add_rate"}
DOCUMENTED |= {"differentiable", "objective", "uniform_noise", "step_ms"}
SHORTCUTS = {name for name, member in vars(WithShortcuts).items() if isinstance(member, Shortcut)}
OURS = {*dir(Framework), *vars(Oja()._framework), *SHORTCUTS, "carried", "_arguments"}
NAMES = sorted(name for name in OURS if not name.startswith("__"))
PLAIN_NAMES = [f"plain{number}" for number in range(len(NAMES))]
KINDS = ["weight", "rate", "state", "attribute", "parameter", "buffer", "module", "method"]
CONFIG = {
    "model": {"class_path": "examples.oja.Oja"},
    "data": {
        "class_path": "datamodules.synthetic.LatentProcess",
        "init_args": {"channels": 3, "latents": 1, "timesteps": 12, "held_out_steps": 4},
    },
    "inactivation": {"events": [{"population": "output", "share": 0.5, "start": 18}]},
    "trainer": {"max_epochs": 2, "accelerator": "cpu", "enable_progress_bar": False},
}


class Half(nn.Module):
    def forward(self):
        return 0.5


def rule_with(kind, names):
    """A Hebbian rule with a thing of this kind under each of the names, all of which it reads."""

    class Named(Learner):
        differentiable = "loss"

        def __init__(self, replicas: int = 2, backend: str = "torch"):
            super().__init__(replicas=replicas, backend=backend)
            for name in names:
                if kind == "rate":
                    self.add_rate(name, 0.5)
                elif kind == "attribute":
                    setattr(self, name, 0.5)
                elif kind == "parameter":
                    setattr(self, name, nn.Parameter(torch.full((2, 1), 0.5), requires_grad=False))
                elif kind == "buffer":
                    self.register_buffer(name, torch.tensor(0.5), persistent=False)
                elif kind == "module":
                    self.add_module(name, Half())

        def build(self, network, channels):
            network.add_population("output", 2)
            network.add_weight("weight", (2, channels), sd=0.1, post="output")
            for name in names:
                if kind == "weight":
                    network.add_weight(name, 1, 0.5)
                elif kind == "state":
                    network.add_state(name, 1)

        def respond(self, now, before):
            own = [before[name] if kind == "state" else getattr(self, name) for name in names]
            if kind in ("module", "method"):
                own = [thing() if kind == "module" else thing(0.25, 2) for thing in own]
            output = drive(self.weight, now.stimulus) * (1 + sum(own) / len(own))
            return {"output": output} | dict.fromkeys(names, output[:, :1].tanh())

        def plasticity(self, now, activity):
            return {"weight": 0.1 * outer(activity["output"], now.stimulus)}

        def measure(self, now, activity):
            return {"loss": activity["output"].square().mean(1)}

    for name in names if kind == "method" else ():
        setattr(Named, name, lambda self, a, b: a * b)
    return Named


def test_a_learner_has_no_name_of_ours_but_documented_ones_and_shortcuts():
    learner = Learner()
    learner.build = lambda network, channels: network.add_state("trace", 1)
    learner.prepare(3)
    added = {*dir(learner)} - {*dir(pl.LightningModule())} - SHORTCUTS - {"carried.trace"}
    assert {name for name in added if not name.startswith("_framework")} <= DOCUMENTED | {
        "__annotations__",
        "_hparams",
    }


@pytest.mark.parametrize("kind", KINDS)
def test_our_names_are_free_for_a_rule(kind):
    """It learns, and takes its weights back, as the same rule does under other names."""
    (stream := LatentProcess(channels=3, latents=1)).open()
    more = ["training", "type"] if kind == "state" else []
    results = []
    for names in NAMES + more, PLAIN_NAMES + [name.upper() for name in more]:
        learner, again = (rule_with(kind, names)() for _ in range(2))
        learner._framework.prepare_for(stream)
        again._framework.prepare_for(stream)
        learner._framework.engine.learn(stream.read("train", 0, 2))
        again.load_state_dict(learner.state_dict())
        again._framework.engine.learn(stream.read("train", 2, 2))
        results.append(again.weight)
    assert torch.equal(*results)


def test_a_rule_that_takes_all_our_names_is_compiled_resumed_and_used(monkeypatch):
    rule, plain, rows = rule_with("rate", NAMES), rule_with("rate", PLAIN_NAMES), np.eye(3)
    monkeypatch.setitem(globals(), "Named", rule)
    rule.__qualname__ = "Named"
    Path("config.json").write_text(json.dumps(CONFIG))
    flags = "--config=config.json", f"--model={__name__}.Named", "--model.backend=auto"
    run("fit", *flags, "--run_dir=run", "--trainer.max_epochs=1")
    resume("run", "--trainer.max_epochs=2")
    run("predict", "--config=run/config.yaml", "--ckpt_path=run/last.ckpt", "--out=out.npz")
    resumed = impression.load("run/last.ckpt", {"model": rule, "model.backend": "torch"})
    results = []
    for model in resumed, impression.fit(CONFIG, overrides={"model": plain}):
        model.learn(rows)
        results.append([model.step(rows[0], learn=True), model.record(["weight"], rows)])
        assert "neurons" in model._repr_html_()
    torch.testing.assert_close(*results)


@pytest.mark.filterwarnings("ignore")
def test_our_names_are_free_under_a_plain_trainer():
    weights = []
    for rule in rule_with("method", NAMES), rule_with("method", PLAIN_NAMES):
        trainer = pl.Trainer(**CONFIG["trainer"], logger=False, enable_model_summary=False)
        trainer.fit(rule(), LatentProcess(**CONFIG["data"]["init_args"]))
        weights.append(
            rule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).weight
        )
    assert torch.equal(*weights)


def test_the_shortcuts_serve_a_rule_that_leaves_their_names_alone():
    (learner := Oja(rate=0.1)).prepare(3)
    for twin in learner, copy.deepcopy(learner), pickle.loads(pickle.dumps(learner)):
        assert twin.observer.engine is twin.engine and twin.engine.rule is twin
        assert twin.weights["weight"] is twin.weight and twin.blueprint.populations == {"output": 1}
        assert (twin.rates, twin.channels) == ({"rate": 0.1}, 3)
        assert list(twin.state_dict()) == ["weight", "carried.output"]


def test_a_method_that_can_only_mean_a_hook_is_called():
    class Hooked(Oja):
        def finish_weights(self):
            self.weight.fill_(1)

        def prepare(self, channels):
            super().prepare(channels)
            self.weight.mul_(2)

    (learner := Hooked()).prepare_for(LatentProcess(channels=3, latents=1))
    assert learner.weight.unique().tolist() == [2]


def test_a_state_that_the_rule_lacks_is_an_unexpected_key():
    (learner := Oja()).prepare(3)
    stored = learner.state_dict() | {"carried.trace": torch.zeros(1, 1)}
    assert learner.load_state_dict(stored, strict=False) == ([], ["carried.trace"])
