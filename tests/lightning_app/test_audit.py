import json
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from examples.oja import Oja
from lightning_app.commands.invocation import Invocation
from lightning_app.inference.obtaining import untrained as untrained_model
from lightning_app.studies.audit import updates
from lightning_app.studies.audit.locality import locality
from lightning_app.studies.audit.subject import train
from lit_models import drive, outer
from tests.support import ROOT, SMALL, refusal, run

OJA = [f"--config={ROOT}/examples/oja.yaml", "--data.timesteps=400", "--data.held_out_steps=100"]


class Flipped(Oja):
    def plasticity(self, now, activity):
        return {"weight": -super().plasticity(now, activity)["weight"]}


class Hoarding(Oja):
    def respond(self, now, before):
        self.seen = torch.cat([getattr(self, "seen", now.stimulus), now.stimulus])
        return super().respond(now, before)


class Hebb(Oja):
    """Three neurons, whose change is scaled by a factor that a subclass gives."""

    def build(self, network, channels):
        network.add_population("output", 3)
        network.add_weight("weight", (3, channels), sd=0.1, post="output")

    def respond(self, now, before):
        output = drive(self.weight, now.stimulus)
        return {"output": output, "hidden away": self.factor(now, output) * output}

    def plasticity(self, now, activity):
        return {"weight": self.rate * outer(activity["hidden away"], now.stimulus)}

    def measure(self, now, activity):
        return {}


class Undeclared(Hebb):
    def factor(self, now, output):
        return output.sum(1, keepdim=True)


class Declared(Hebb):
    def factor(self, now, output):
        return now.broadcast("arousal", output.sum(1, keepdim=True))


class Smuggled(Hebb):
    def factor(self, now, output):
        return now.broadcast("errors", output.roll(1, 1))


class Transposed(Hebb):
    def factor(self, now, output):
        return (
            drive(self.weight, drive(self.weight.mT, output)) + drive(self.weight.mT, output)[:, :3]
        )


class Remembering(Hebb):
    """Its threshold is not declared, and does not show in the first timestep."""

    threshold = 0.0

    def factor(self, now, output):
        self.threshold = 0.99 * self.threshold + 0.01 * output**2
        return output - self.threshold * (now.timestep > 0)


@pytest.fixture(autouse=True)
def shorter_segments(monkeypatch):
    monkeypatch.setattr(updates, "STEPS", 100)


def audit(*options):
    run("audit", "--out=out", *options)
    return json.loads(Path("out/audit.json").read_text())


def untrained(*options):
    return untrained_model(Invocation.parse("fit", options).settings)


def test_impression_learning_is_local_and_aligned():
    results = audit("--config=impression/synthetic", "--data.timesteps=100000")
    assert list(results) == ["locality", "improvement", "alignment", "noise", "online", "scaling"]
    assert results["noise"].keys() >= {"measured", "passed", "verdict", "criterion", "finding"}
    assert [result["passed"] for result in results.values()] == [True] * 6
    assert set(results["locality"]["measured"]) == {"basal_weight1", "apical_weight0", "leak"}
    assert sum("relative fall" in label for label in results["scaling"]["measured"]) == 3
    assert "global: gate" in Path("out/index.html").read_text(encoding="utf-8")


def test_a_rule_with_its_sign_flipped_neither_improves_nor_aligns():
    results = audit(*OJA, f"--model={__name__}.Flipped")
    passed = {name: result["passed"] for name, result in results.items()}
    assert passed["improvement"] is passed["alignment"] is False
    assert passed["locality"] and passed["online"] and passed["scaling"] is None
    assert results["alignment"]["measured"]["cosine, at the start"] < -0.9


@pytest.mark.may_fall_back
def test_a_rule_that_keeps_its_inputs_is_not_online(capsys):
    assert audit(*OJA, f"--model={__name__}.Hoarding")["online"]["passed"] is False
    assert "bytes after 2,500 timesteps" in capsys.readouterr().out


def test_what_does_not_apply_is_reported_as_such():
    results = audit(*OJA, f"--model={__name__}.Declared", "--model.rate=1e-6")
    assert [results[name]["passed"] for name in ("improvement", "scaling")] == [None, None]


@pytest.mark.parametrize(
    ("rule", "local", "named"),
    [
        ("Declared", True, "global: arousal"),
        ("Undeclared", False, 'NOT LOCAL: the input through "weight"'),
        ("Smuggled", False, 'NOT LOCAL: the input through "weight"'),
        ("Transposed", False, 'the weights "weight"'),
        ("Remembering", False, "its own neurons; NOT LOCAL: undeclared state or noise"),
    ],
)
def test_locality_sees_through_respond(rule, local, named):
    verdict = locality([untrained(*OJA, f"--model={__name__}.{rule}")])
    assert verdict.passed is local and named in verdict.measured["weight"]


@pytest.mark.parametrize(
    ("options", "foreign"),
    [
        (["--config=impression/backpropagation", *SMALL[1:]], "apical_weight0"),
        (["--config=decision/parallel", "--data.shortest=9", "--data.longest=9"], "recurrent"),
        (["--config=decision/rflo"], 'the weights "readout"'),
        (["--config=decision/rflo", "--model.feedback=random"], None),
        (["--config=balance/bars_simultaneous"], None),
        (["--config=microcircuit/regression"], None),
    ],
)
def test_backpropagation_and_weight_transport_are_not_local(options, foreign):
    subject = untrained(*options)
    train(subject, 900)
    verdict = locality([subject])
    others = " ".join(text.partition("NOT LOCAL")[2] for text in verdict.measured.values())
    assert verdict.passed is (foreign is None)
    if foreign:
        assert foreign in others
    else:
        assert verdict.measured and not others.strip()


@given(st.integers(0, 1_000))
def test_shared_noise_alone_shows_no_alignment(seed):
    noise = torch.randn(updates.SEGMENTS, 500, generator=torch.Generator().manual_seed(seed))
    assert (
        updates._standard_errors(noise, noise)
        < 3
        < updates._standard_errors(noise + 0.5, noise + 0.5)
    )


def test_a_scan_is_refused(capsys):
    assert "is a scan" in refusal(capsys, "audit", *OJA, "--model.rate=[0.1,0.2]", "--out=out")
