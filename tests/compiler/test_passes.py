"""Each optional pass does its work and changes no result, and a broken one is caught."""

from dataclasses import replace

import pytest
import torch

from datamodules.errors import InputError
from lit_models import drive, outer
from lit_models.compiler import passes
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import View, apply, cast
from lit_models.compiler.ir.statements import Assign
from lit_models.compiler.passes import PASSES, Pass
from lit_models.compiler.runtime import executable
from tests.compiler.rules import (
    Hebb,
    assert_close,
    assert_compiled,
    cases,
    chunk,
    learned,
    prepared,
    shaped,
)
from tests.support import assert_identical

OPTIONAL = [step.name for step in PASSES if step.optional]
ROUNDING = "fold", "skip_zeros", "read_back", "follow_spikes"
"""The passes that may change the order of a sum, or what is fused."""


class Varied(Hebb):
    """It has work for every pass."""

    def build(self, network, channels):
        super().build(network, channels)
        network.add_population("spikes", 64)
        network.add_synapses("sparse", pre="spikes", post="y", chance=0.3, start=0.1, delay=(1, 3))
        network.add_state("trace", 64)
        network.add_weight("up", (64, 7), sd=0.3)
        network.add_weight("lateral", (80, 64), sd=0.1)
        network.add_weight("large", (80, 80), sd=0.1)
        network.add_weight("gain", 7, 0.5)

    def respond(self, now, before):
        ring, x = before["ring"].clone(), drive(self.w, now.stimulus) * self.gain.exp().log1p()
        ring[:, now.timestep % 5] = x * 1 + 0
        spikes = (now.stimulus[:, torch.arange(64) % 6] > 0.5).float()
        hidden = drive(self.lateral, before["spikes"]).tanh()
        output = drive(self.large, hidden)
        trace = 0.9 * before["trace"] + drive(self.up, ring.sum(1))
        state = {
            "y": x + output[:, :7] + drive(self.sparse, now.history("spikes")),
            "ring": ring,
            "spikes": spikes,
            "trace": trace,
        }
        return state | {"hidden": hidden, "output": output}

    def plasticity(self, now, a):
        return super().plasticity(now, a) | {"large": -0.01 * outer(a["output"], a["hidden"])}


def run(rule=Varied):
    learner = prepared(rule)
    return learner, learned(learner, chunk(12))


@pytest.fixture(scope="module")
def with_all():
    return run()


@pytest.mark.parametrize("name", OPTIONAL)
def test_an_optional_pass_changes_the_code_and_not_the_result(name, with_all, monkeypatch):
    monkeypatch.setenv("IMPRESSION_SKIP_PASSES", name)
    (without, got), (learner, wanted) = run(), with_all
    assert_compiled(without)
    assert str(cases(without)[0].variant) != str(cases(learner)[0].variant)
    (assert_close if name in ROUNDING else assert_identical)(got, wanted)


def test_the_verifier_runs_after_every_pass(monkeypatch):
    verified = []
    monkeypatch.setattr(passes, "verify", verified.append)
    executable._compiled.cache_clear()
    run(Hebb)
    assert len(verified) == 1 + len(PASSES)


def rewriting(op, new):
    return lambda step: step.rewritten(lambda node, args: new(*args) if node.op == op else None)


def shifted(view):
    return View(view.node, tuple(index.shifted(1) for index in view.indices))


def assignments_first(step):
    return step.with_statements(sorted(step.statements, key=lambda s: not isinstance(s, Assign)))


def without_the_last(step):
    return replace(step, statements=step.statements[:-1])


FAULTS = {
    "a wrong type": ("fold", rewriting("tanh", lambda x: cast(x, DType.INT32)), "after broken"),
    "a read past the end": ("fold", rewriting("tanh", lambda x: shifted(x)), "after broken"),
    "a wrong order": ("order", assignments_first, "after broken"),
    "a wrong sign": ("fold", rewriting("tanh", lambda x: apply("neg", x)), "gives another"),
    "a lost statement": ("fold", without_the_last, "gives another"),
}


def break_after(monkeypatch, name, fault):
    def broken(step):
        return fault(step)

    place = 1 + [step.name for step in PASSES].index(name)
    monkeypatch.setattr(executable, "PASSES", [*PASSES[:place], Pass(broken), *PASSES[place:]])


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_pass_is_caught_and_the_rule_runs_as_written(fault, with_all, monkeypatch, capsys):
    *how, message = FAULTS[fault]
    break_after(monkeypatch, *how)
    learner, got = run()
    assert not learner.engine.is_compiled and message in capsys.readouterr().err
    assert_close(got, with_all[1])


def test_a_fault_that_only_the_runs_own_numbers_show_is_an_error(monkeypatch):
    capped = rewriting("abs", lambda x: apply("min", apply("abs", x), 1e4))
    break_after(monkeypatch, "fold", capped)
    learner = prepared(shaped(lambda x, *_: x.abs()))
    learner.w.mul_(1e6)
    with pytest.raises(InputError, match='gives another "y" than its PyTorch code'):
        learned(learner, chunk())


def test_checking_changes_no_bit(with_all, monkeypatch):
    checked = []
    monkeypatch.setattr(
        "lit_models.engine.spot_checks.SpotChecks.due",
        lambda _, schedule: checked.append(1) or [*range(schedule.chosen.shape[1])],
    )
    assert_identical(run()[1], with_all[1])
    assert checked
