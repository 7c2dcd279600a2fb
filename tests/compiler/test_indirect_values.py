"""Values that a rule reaches without naming them, and caches, mean what they mean in Python."""

import argparse
import enum
import functools
import importlib
import sys
import types

import numpy as np
import pytest
import torch

from tests.compiler.rules import (
    Hebb,
    assert_close,
    assert_compiled,
    assert_compiles_and_agrees,
    both,
    chunk,
    learned,
    prepared,
    shaped,
)


def assert_follows(rule, change):
    learners = both(rule)
    for k, gain in enumerate([0.5, 2.0, -0.3]):
        assert_close(*(learned(learner, chunk(2, start=2 * k)) for learner in learners))
        change(gain)
    assert_compiled(learners[0])


def with_gain(holder):
    holder.gain_e = 1.0
    return holder


def set_gain(holder, gain):
    holder.gain_e = gain


def computed(holder, kind="e"):
    return getattr(holder, f"gain_{kind}", 1.0)


def matched(holder):
    match holder:
        case object(gain_e=gain):
            return gain


def new_class(**members):
    return type("Options", (), members)


def phases():
    return enum.Enum("Phase", {"WAKE": [1.0]})


# How to make each holder of a number, how a rule reads it, and how its user changes it.
HOLDERS = {
    "class": (lambda: with_gain(new_class()), computed, set_gain),
    "class that gains it": (new_class, computed, set_gain),
    "default": (lambda: with_gain(new_class())(), computed, lambda x, g: set_gain(type(x), g)),
    "slots": (lambda: with_gain(new_class(__slots__=["gain_e"])()), computed, set_gain),
    "module": (lambda: with_gain(types.ModuleType("options")), computed, set_gain),
    "arguments": (lambda: with_gain(argparse.Namespace()), computed, set_gain),
    "pattern": (lambda: with_gain(new_class()()), matched, set_gain),
    "tensor": (lambda: with_gain(torch.ones(1)), lambda x: x.gain_e, set_gain),
    "key": (
        lambda: {with_gain(new_class()()): 2},
        lambda x: sum(key.gain_e * n for key, n in x.items()),
        lambda x, gain: set_gain(*x, gain),
    ),
    "row": (
        lambda: np.ones(2, [("gain", float)])[0],
        lambda x: x["gain"],
        lambda x, gain: x.__setitem__("gain", gain),
    ),
    "enum": (phases, lambda x: x["WAKE"].value[-1], lambda x, gain: x.WAKE.value.append(gain)),
    "member": (lambda: with_gain(phases().WAKE), lambda x: x.gain_e, set_gain),
    "function's default": (
        lambda: lambda gain=1.0: gain,
        lambda x: x(),
        lambda x, gain: setattr(x, "__defaults__", (gain,)),
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_number_is_followed_however_it_is_reached(name):
    make, read, change = HOLDERS[name]
    holder = make()
    assert_follows(shaped(lambda x, *_: x * read(holder)), functools.partial(change, holder))


def test_a_method_that_is_chosen_by_name_is_followed():
    gains = [1.0]

    class Chooses(Hebb):
        kind = "linear"

        def finish_weights(self):
            self.label = np.random.rand()  # No timestep calls this.

        def shape(self, x, now, before):
            return getattr(self, f"_{self.kind}")(x)

        def _linear(self, x):
            return x * gains[-1]

    assert_follows(Chooses, gains.append)


def test_a_function_that_is_chosen_by_type_is_followed():
    gains, scaled = [1.0], functools.singledispatch(lambda x: x)
    scaled.register(torch.Tensor, lambda x: x * gains[-1])
    assert_follows(shaped(lambda x, *_: scaled(x)), gains.append)


@pytest.mark.parametrize(
    "lines",
    [
        "from .options import gain_e as gain",
        "from . import options; gain = options.gain_e",
        "import a_lab.options; gain = a_lab.options.gain_e",
    ],
)
def test_an_import_within_the_rule_is_followed(lines, tmp_path, monkeypatch):
    (folder := tmp_path / "a_lab").mkdir()
    (folder / "options.py").write_text("gain_e = 1.0")
    (folder / "__init__.py").write_text(f"def shape(x, *_): {lines}; return x * gain")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        rule = shaped(importlib.import_module("a_lab").shape)
        assert_follows(rule, lambda gain: set_gain(sys.modules["a_lab.options"], gain))
    finally:
        del sys.modules["a_lab"], sys.modules["a_lab.options"]


CACHES = {
    "method": (functools.cache, lambda self: self.kept()),
    "property": (lambda f: property(functools.cache(f)), lambda self: self.kept),
    "cached_property": (functools.cached_property, lambda self: self.kept),
}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", CACHES)
def test_a_cache_keeps_the_weights_of_its_first_use(name, backend):
    decorate, read = CACHES[name]

    class Anchored(Hebb):
        kept = decorate(lambda self: self.w.sum(2))

        def shape(self, x, now, before):
            return x if now.timestep < 4 else read(self)

    learner = prepared(Anchored, backend=backend, replicas=1)
    learned(learner, chunk())
    wanted = learner.w.sum(2, keepdim=True).mT.expand(-1, 4, -1)
    assert_close(learned(learner, chunk(start=4))["trace y"], wanted)


@pytest.mark.parametrize("name", ["method", "cached_property"])
def test_a_cache_of_constants_compiles(name):
    decorate, read = CACHES[name]

    class Tapered(Hebb):
        kept = decorate(lambda self: torch.linspace(0, 1, self.w.shape[1]).exp())

        def shape(self, x, now, before):
            return x * read(self)

    assert_compiles_and_agrees(Tapered, chunk())


@pytest.mark.parametrize(
    "use", [lambda t: np.int16(3000) * t % 7, lambda t: np.float32(0.1) * (t + 2**24) % 1]
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_the_clock_takes_the_type_of_a_narrow_numpy_number(use):
    assert_compiles_and_agrees(shaped(lambda x, now, _: x * use(now.timestep)), chunk(24))
