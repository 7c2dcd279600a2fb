"""Rules drawn at random, at sizes that fit no vector."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules.chunk import Silence
from impression_native.jit import assemble
from lit_models import Learner, drive, outer
from lit_models.compiler.runtime.driver import driver_text
from tests.compiler.rules import assert_compiled, both, cases, chunk, learned, prepared
from tests.support import assert_identical

STEPS = 12
SIZES = 1, 7, 17, 100
# Letters name axes: c for the channels, a and b for the populations, and d for a delay.
STATE = {"a": "a", "b": "b", "level": "", "trace": "ac", "history": "dba"}
WEIGHTS = {"input": "ac", "upward": "ba", "lateral": "aa", "bias": "b", "taps": "bda"}
UNARY = [
    torch.tanh,
    torch.sigmoid,
    torch.relu,
    torch.neg,
    torch.abs,
    lambda x: x.clamp(-0.5, 0.7),
    lambda x: x.roll(1, -1) if x.ndim > 1 else x,
    lambda x: x.flip(1) if x.ndim > 1 else x,
    lambda x: x.softmax(-1) if x.ndim > 1 else x,
    lambda x: torch.cat([x[:, 1:], 0.5 * x[:, :1]], 1) if x.ndim > 1 else x,
]
BINARY = [torch.add, torch.sub, torch.mul, torch.mul, torch.maximum, lambda x, y: x.lerp(y, 0.25)]


def formula(draw, axes, leaves, depth):
    """A function from named tensors to one of these axes, which it may have to broadcast."""
    kind = draw.choice(["unary", "binary", "binary", "outer", "product", "reduce", "gate"])
    if not depth:
        if fitting := [name for name, own in leaves.items() if sorted(own) == sorted(axes)]:
            own = leaves[name := draw.choice(fitting)]
            order = [own.index(axis) + 1 for axis in axes]
            if len(set(axes)) < len(axes):
                order = draw.sample([1, 2], 2)
            return lambda values: values[name].permute(0, *order)
        kind = "outer"

    def part(axes):
        return formula(draw, axes, leaves, max(0, depth - draw.choice([1, 1, 2])))

    if kind == "outer" and len(axes) > 1:
        left, right = part(axes[:-1]), part(axes[-1])
        return lambda v: left(v)[..., None] * right(v)[(slice(None), *[None] * (len(axes) - 1))]
    if kind == "product" and len(axes) == 1:
        over = draw.choice("abc")
        matrix, vector = part(axes + over), part(over)
        return lambda v: drive(matrix(v), pre := vector(v)) / pre.shape[1]
    if kind == "reduce" and len(axes) < 3 and (unused := sorted(set("abd") - set(axes))):
        dim = draw.randint(0, len(axes))
        if len(set(axes)) == len(axes):
            whole = part(axes[:dim] + draw.choice(unused) + axes[dim:])
            reduction = draw.choice([torch.mean, torch.amax, torch.amin])
            return lambda v: reduction(whole(v), dim + 1)
    x, y = part(axes), part(axes)
    if kind == "gate":
        return lambda v: x(v).lerp(y(v), v["gate"].view(-1, *[1] * len(axes)))
    unary, binary = draw.choice(UNARY), draw.choice(BINARY)
    return (lambda v: unary(x(v))) if kind == "unary" else (lambda v: binary(x(v), y(v)))


class Drawn(Learner):
    def __init__(self, seed, sizes, rate=0.1, **options):
        super().__init__(**options)
        self.add_rate("rate", rate)
        draw, self.sizes = random.Random(seed), sizes
        leaves = STATE | WEIGHTS | {"stimulus": "c", "spikes": "c", "noise": "a", "fired": "a"}
        leaves["delays"] = "d"
        self.responses = {k: formula(draw, axes, leaves, 3) for k, axes in STATE.items()}
        self.changes = {k: formula(draw, axes, leaves, 2) for k, axes in WEIGHTS.items()}
        self.loss = formula(draw, "", leaves, 2)
        self.compensated, self.spiking = draw.sample([*WEIGHTS], 2), draw.random() < 0.5

    def build(self, network, channels):
        for name, axes in STATE.items():
            network.add_state(name, tuple(self.sizes[axis] for axis in axes))
        for name in "ab":
            network.add_population(name, self.sizes[name], noisy=True)
        network.add_noise("d", self.sizes["d"])
        for name, axes in WEIGHTS.items():
            shape, pre = tuple(self.sizes[axis] for axis in axes), axes[1:][-1:].strip("c") or ()
            compensated = name in self.compensated
            network.add_weight(name, shape, sd=0.5, post=axes[0], pre=pre, compensated=compensated)

    def values(self, now, activity):
        # Thresholds are on what is given, so that rounding cannot tip them.
        spikes = {"spikes": (now.stimulus > 1).float(), "fired": (now.noise["a"] > 1).float()}
        given = {"stimulus": now.stimulus, "noise": now.noise["a"], "delays": now.noise["d"]}
        return self.weights | activity | spikes | given | {"gate": now.gate[:, -1]}

    def respond(self, now, before):
        values = self.values(now, before)
        activity = {name: response(values).tanh() for name, response in self.responses.items()}
        driven = drive(self.input, values["spikes"]) + drive(self.lateral, values["fired"])
        gate = now.gate[:, : self.sizes["a"]]
        return activity | {"a": activity["a"].lerp(driven.tanh(), 0.5 * gate)}

    def plasticity(self, now, activity):
        values = self.values(now, activity)
        changes = {name: change(values).tanh() for name, change in self.changes.items()}
        if self.spiking:
            changes["input"] = outer(activity["a"], values["spikes"])
            changes["lateral"] = outer(activity["a"], values["fired"])
            changes["lateral"] = changes["lateral"] - changes["lateral"].mT
        return {name: self.rate * change for name, change in changes.items()}

    def measure(self, now, activity):
        return {"loss": self.loss(self.values(now, activity))}


def marked(seed, sizes, gate, lesion):
    """A chunk for three replicas."""
    generator = torch.Generator().manual_seed(seed)
    whole = chunk(STEPS, seed % 1000, sizes["c"])
    whole.resets[[0, 7]] = True
    neurons = sizes["a"] + sizes["b"] if gate == "per neuron" else 1
    draws = torch.rand(3, STEPS, neurons, generator=generator)
    whole.gate = {"open": None, "phases": draws.round(), "graded": (3 * draws - 1).clamp(0, 1)}.get(
        gate, draws
    )
    if lesion:
        alive = {lesion: (torch.rand(3, sizes[lesion], generator=generator) > 0.3).float()}
        whole.silences = (Silence(np.arange(STEPS) >= 5, alive),)
    return whole


def first_replica(whole):
    silences = [s._replace(alive={k: v[:1] for k, v in s.alive.items()}) for s in whole.silences]
    gate = None if whole.gate is None else whole.gate[:1]
    return replace(whole, gate=gate, silences=tuple(silences))


SEEDS = st.integers(0, 2**31)
SHAPES = st.fixed_dictionaries(
    {**dict.fromkeys("abc", st.sampled_from(SIZES)), "d": st.sampled_from([1, 3])}
)
GATES = st.sampled_from(["open", "phases", "graded", "per neuron"])
LESIONS = st.sampled_from([None, None, "a", "b"])
RATES = [0.1, 0.03, 0.0]


@pytest.mark.parametrize("lanes", [4, 8, 16])
@settings(max_examples=5)
@given(seed=SEEDS, sizes=SHAPES, gate=GATES, lesion=LESIONS)
def test_a_compiled_rule_does_what_its_definition_does(lanes, seed, sizes, gate, lesion):
    whole = marked(seed, sizes, gate, lesion)
    learners = both(Drawn, seed, sizes, RATES, channels=sizes["c"], replicas=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lit_models.engine.variants.vector_lanes", lambda: lanes)
        got, wanted = (learned(learner, whole, record=STATE) for learner in learners)
    assert_compiled(learners[0])
    torch.testing.assert_close(got, wanted, rtol=1e-3, atol=5e-5)


@settings(max_examples=5)
@given(seed=SEEDS, sizes=SHAPES, gate=GATES, lesion=LESIONS, cut=st.integers(1, STEPS - 1))
def test_chunks_replicas_and_recording_change_no_bit(seed, sizes, gate, lesion, cut):
    whole = marked(seed, sizes, gate, lesion)
    three = prepared(Drawn, seed, sizes, RATES, channels=sizes["c"], replicas=3)
    one = prepared(Drawn, seed, sizes, RATES[0], channels=sizes["c"], replicas=1)
    wanted, alone = learned(three, whole, record=STATE), first_replica(whole)
    got = learned(one, alone.part(0, cut), alone.part(cut, STEPS), record=())
    assert_compiled(three)
    assert_compiled(one)
    assert_identical(got, {name: wanted[name][:1] for name in got})


def test_the_code_assembles_for_arm(monkeypatch):
    monkeypatch.setattr("lit_models.engine.variants.vector_lanes", lambda: 4)
    sizes = {"a": 17, "b": 7, "c": 100, "d": 3}
    learner = prepared(Drawn, 0, sizes, channels=100, replicas=3)
    learned(learner, marked(0, sizes, "per neuron", "a"))
    assert_compiled(learner)
    for text in driver_text(False), *(case.variant.executable.code.text for case in cases(learner)):
        assert assemble(text, "aarch64-unknown-linux-gnu")
