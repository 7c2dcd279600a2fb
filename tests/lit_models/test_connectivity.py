"""Which neurons `add_synapses` connects, and what it refuses."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, chisquare

import impression
from datamodules.errors import InputError
from lightning_app.studies.audit.locality import locality
from lit_models import Blueprint, drive, outer
from lit_models.engine.rule_checks import check_definition
from tests.compiler.rules import chunk, prepared
from tests.compiler.test_synapses import Sparse, arriving

QUIET = {"trainer.enable_progress_bar": False}


def connected(sizes=(300, 200), seed=0, **options):
    network = Blueprint(wiring_seed=seed)
    network.add_population("a", sizes[0])
    network.add_population("b", sizes[1])
    return network.add_synapses("w", **{"pre": "a", "post": "b"} | options)


@pytest.mark.parametrize("options", [{"chance": 0.1}, {"inputs": 30}, {"inputs": 270}])
def test_every_pair_and_every_delay_is_as_likely_as_any_other(options):
    group = connected(delay=(2, 6), **options)
    chance = options.get("chance") or options["inputs"] / 300
    assert binomtest(len(group), 60_000, chance).pvalue > 0.01
    for numbers, size in (group.pre, 300), (group.post, 200), (group.delay - 2, 5):
        assert chisquare(np.bincount(numbers, minlength=size)).pvalue > 0.01
    other = connected(seed=1, **options)
    shared = np.intersect1d(group.post * 300 + group.pre, other.post * 300 + other.pre)
    assert len(shared) == pytest.approx(chance * len(group), rel=0.15)


@given(st.integers(2, 12), st.integers(1, 12), st.floats(0, 1), st.booleans())
def test_each_neuron_gets_its_number_of_different_inputs_and_none_from_itself(
    a, b, share, by_chance
):
    inputs = a + b - 1 if by_chance else round(share * (a + b - 1))
    way = {"chance": 1} if by_chance else {"inputs": inputs}
    group = connected((a, b), pre=("b", "a"), post="a", self_connections=False, **way)
    assert np.bincount(group.post, minlength=a).tolist() == [inputs] * a
    assert len({*zip(group.post, group.pre, strict=True)}) == len(group)
    assert not (group.pre == group.post + b).any() and (group.pre < a + b).all()


def test_the_draws_are_those_on_which_stored_checkpoints_rest():
    groups = connected(chance=0.1, delay=(1, 9)), connected(inputs=7)
    assert [group.digest for group in groups] == [1615242688, 3108316152]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": ([0, 200], [0, 1])}, 'the post index 200, outside "b"'),
        ({"pairs": ([0, 1], [0, -1])}, 'the pre index -1, outside "a"'),
        ({"pairs": ([0, 1], [0.5, 1])}, "not whole numbers"),
        ({"pairs": [(0, 1), (1, 2), (2, 3)]}, "not two lists"),
        ({"pairs": ([0], [0]), "delay": np.array([1, 2])}, "2 delays for 1 synapses"),
        ({"chance": 0.1, "delay": 0}, "a delay of 0"),
        ({"chance": 0.1, "delay": (0, 5)}, "a delay of 0"),
        ({"chance": 0.1, "delay": 1.5}, "the delay 1.5"),
        ({"chance": 0.1, "delay": (5, 2)}, "shorter one first"),
        ({"chance": 1.5}, "the chance 1.5"),
        ({"inputs": 301}, "from 0 to 300"),
        ({"chance": 0.1, "inputs": 3}, "one of chance, inputs and pairs"),
        ({"chance": 0.1, "pre": "c"}, "to 'c'"),
    ],
)
def test_bad_synapses_are_named(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        connected(**options)


def test_a_network_that_is_too_large_is_refused_with_its_size_before_it_is_drawn():
    with pytest.raises(InputError, match=r"needs 64,000\.\d GB"):
        prepared(Sparse, (10**6, 10**6), {"chance": 1})


def test_delays_that_nothing_reads_get_a_warning(capsys):
    check_definition(prepared(Sparse).engine, chunk())
    assert not capsys.readouterr().err
    rule = arriving(lambda self, now, before: drive(self.w, before["a"]))
    check_definition(prepared(rule).engine, chunk())
    assert "drive gets no history" in capsys.readouterr().err


def test_a_history_that_is_too_short_is_named():
    rule = arriving(lambda self, now, before: drive(self.w, now.history("trace_a")))
    with pytest.raises(InputError, match="history=4"):
        check_definition(prepared(rule).engine, chunk())


@pytest.mark.parametrize("mixes_in", ["respond", "plasticity"])
def test_two_groups_of_one_size_are_kept_apart(mixes_in):
    class Two(Sparse):
        def connect(self, network):
            for name in "uw":
                network.add_synapses(name, pre="a", post="b", inputs=4)

        def arrived(self, now, before):
            return drive(self.w * (self.u if mixes_in == "respond" else 1), before["a"])

        def plasticity(self, now, a):
            return {"u": outer(a["b"], a["a"], on=self.w)}

    with pytest.raises(InputError, match="which connect other neurons"):
        check_definition(prepared(Two).engine, chunk())


def test_a_checkpoint_refuses_other_pairs(monkeypatch):
    class Listed(Sparse):
        pairs = [0, 1, 2], [3, 4, 5]

        def __init__(self, **kwargs):
            super().__init__(connection={"pairs": self.pairs}, **kwargs)

    impression.simulate(Listed, 0.001, overrides=QUIET).save("a.ckpt")
    impression.load("a.ckpt", {"model": Listed})
    monkeypatch.setattr(Listed, "pairs", ([0, 1, 2], [3, 4, 6]))
    with pytest.raises(InputError, match="connect other neurons"):
        impression.load("a.ckpt", {"model": Listed})


class Local(Sparse):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)

    def plasticity(self, now, a):
        return {"w": 0.01 * outer(self.seen(a["current"]), now.history("a"), on=self.w)}

    def seen(self, current):
        return current.tanh()


class Peeks(Local):
    def seen(self, current):
        return torch.roll(current, 1, 1).tanh()


@pytest.mark.parametrize("rule", [Local, Peeks])
def test_the_audit_tells_a_local_rule_on_synapses_from_one_that_is_not(rule):
    assert locality([impression.simulate(rule, 0.001, overrides=QUIET)]).passed == (rule is Local)
