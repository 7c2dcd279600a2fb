"""A compiled rule is never silently wrong: it follows a change, or says that it runs in PyTorch."""

import copy
import functools
import inspect
import logging
import math
import pickle
import random
import re
import time
from dataclasses import dataclass, field
from enum import Enum
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import Tensor, nn

from tests.compiler.rules import (
    Hebb,
    assert_close,
    assert_compiled,
    assert_compiles_and_agrees,
    both,
    cases,
    chunk,
    learned,
    prepared,
    shaped,
)
from tests.support import assert_identical

GAIN = 1.0
LOG = logging.getLogger(__name__)


@dataclass
class Options:
    gain: float = 1.0
    inner: SimpleNamespace = field(default_factory=lambda: SimpleNamespace(gain=1.0))


@dataclass(slots=True)
class Slotted:
    gain: float = 1.0


def tunable():
    cell = 1.0

    class Tunable(Hebb):
        shared = 1.0

        def __init__(self, **options):
            super().__init__(**options)
            self.gain, self.options, self.slotted = 1.0, Options(), Slotted()
            self.items, self.table, self._hidden = [1.0, 1.0], {"gain": [1.0]}, 1.0
            self.array, self.tensor = np.ones(7, np.float32), torch.ones(7)
            self.register_buffer("buffer", torch.ones(7))
            self.squash, self.function = nn.LeakyReLU(0.5), torch.tanh
            self.square = torch.arange(49.0).view(7, 7) / 49

        def set_cell(self, value):
            nonlocal cell
            cell = value

        @property
        def hidden(self):
            return self._hidden

        def shape(self, x, now, before):
            x = x * self.gain * self.options.gain * self.options.inner.gain * self.slotted.gain
            x = x * self.shared * GAIN * cell * math.prod(self.items) * self.table["gain"][0]
            x = x * torch.tensor(self.array) * self.tensor * self.buffer * self.hidden
            x = x * getattr(self, "late", 1) * getattr(self, "_private", 1) * self.square[1]
            return self.function(self.squash(x if self.training else -x))

    return Tunable


CHANGES = """
    self.gain = 2.0; self.options.gain = 2.0; self.options.inner.gain = 2.0; self.slotted.gain = 2.0
    self.options = Options(2.0); type(self).shared = 2.0; self.shared = 2.0; self.set_cell(2.0)
    globals()["GAIN"] = 2.0; self.items[1] = 2.0; self.items.append(2.0); self._hidden = 2.0
    self.table["gain"][0] = 2.0; self.array[2] = 2; self.array = self.array * 2; self.late = 2.0
    self.tensor[2] = 2; self.tensor = self.tensor * 2; self.tensor.data = self.tensor * 2
    self.buffer.mul_(2); self.buffer = self.buffer * 2; self.squash.negative_slope = 0.1
    self.squash = nn.Tanh(); self.function = torch.sin; self.eval(); self.square.t_()
    self.w.mul_(2); self.w.data = self.w * 2; self.gain = torch.tensor(2.0); self._private = 2.0
    self.squash.register_forward_hook(lambda module, given, x: 2 * x)
    type(self).shape = lambda self, x, now, before: -x; self.shape = lambda x, now, before: -x
"""


@pytest.mark.parametrize("change", re.split(r"\s*[;\n]\s*", CHANGES.strip()))
def test_a_change_between_chunks_is_followed(change, monkeypatch):
    results = []
    for backend in "torch", "auto":
        monkeypatch.setitem(globals(), "GAIN", 1.0)
        learner = prepared(tunable(), backend=backend)
        learned(learner, chunk())
        exec(change, globals(), {"self": learner})
        results.append(learned(learner, chunk(start=4)))
    assert_close(*results)
    assert_compiled(learner)


class Stateful(Hebb):
    def __init__(self, **options):
        super().__init__(**options)
        self.count, self.seen, self.total = 0, [], torch.zeros(())
        self.array, self.rng = np.zeros(1), np.random.default_rng(0)
        self.generator = torch.Generator().manual_seed(0)


def counts(self, x, now, before):
    self.count += 1  # Here.
    return x * self.count


def counts_once(self, x, now, before):
    if now.timestep == 5:
        self.count += 1  # Here.
    return x * (1 + self.count)


def appends(self, x, now, before):
    self.seen.append(1)  # Here.
    return x * len(self.seen)


def remembers(self, x, now, before):
    last = getattr(self, "last", 0)
    self.last = x  # Here.
    return x + last


def fills_an_array(self, x, now, before):
    self.array[0] += 1  # Here.
    return x * self.array[0]


def adds_in_place(self, x, now, before):
    self.total.add_(1)  # Here.
    return x * self.total


def decays_a_weight(self, x, now, before):
    self.w.mul_(0.9)  # Here.
    return x


def rebinds_a_weight(self, x, now, before):
    self.w.data = self.w * 0.9  # Here.
    return x


def uses_random(self, x, now, before):
    gain = 2
    return x * gain * random.random()  # Here.


def uses_a_generator(self, x, now, before):
    return x * self.rng.random()  # Here.


def imports_random(self, x, now, before):
    import random  # Here.

    return x * random.random()


def prints(self, x, now, before):
    print("a timestep")  # Here.
    return x


def mixes_replicas(self, x, now, before):
    return x - x.mean(0)


REFUSED = [
    (counts, "changes self.count"),
    (counts_once, "changes self.count"),
    (appends, "changes self.seen"),
    (remembers, "changes self.last"),
    (fills_an_array, "changes self.array"),
    (adds_in_place, "in place"),
    (decays_a_weight, "in place"),
    (rebinds_a_weight, "in place"),
    (uses_random, "uses random"),
    (uses_a_generator, "uses self.rng"),
    (imports_random, "uses random"),
    (prints, "prints"),
    (mixes_replicas, "replicas"),
    (lambda self, x, *_: x * (time.time() > 0), "uses time"),
    (lambda self, x, *_: x * np.random.rand(), "uses np.random"),
    (lambda self, x, *_: x + torch.randn(7), "random numbers"),
    (lambda self, x, *_: x + torch.rand(7, generator=self.generator), "random numbers"),
    (lambda self, x, *_: nn.functional.dropout(x), "random numbers"),
    (lambda self, x, *_: x * x[0, 0].item(), "tensor's value"),
    (lambda self, x, *_: x * float(self.total + 1), "tensor's value"),
    (lambda self, x, *_: x if x.sum() > 0 else -x, "tensor's value"),
    (lambda self, x, *_: torch.from_numpy(np.tanh(x.numpy())), "tensor's value"),
    (lambda self, x, *_: torch.tensor(x.tolist()), "tensor's value"),
    (lambda self, x, *_: np.tanh(x), "to NumPy"),
    (lambda self, x, *_: x * x[x > 0].sum(), "mask"),
    (lambda self, x, *_: x.double().tanh().float(), "float64"),
    (lambda self, x, *_: x * torch.linalg.svdvals(self.w)[:, :1], "svd"),
]


@pytest.mark.parametrize(("shape", "reason"), REFUSED)
def test_a_refused_rule_runs_in_pytorch_and_says_where_and_why(shape, reason, capsys):
    rule, results = type("Refused", (Stateful,), {"shape": shape}), []
    for learner in both(rule):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        results.append(learned(learner, chunk(), chunk(start=4), chunk(start=8)))
        results[-1]["count"] = torch.tensor([learner.count, len(learner.seen)])
        assert not learner.engine.is_compiled
    assert_close(*results)
    (note,) = capsys.readouterr().err.splitlines()
    assert re.fullmatch(r"note: .* runs in PyTorch, which is slower, because .+\. [A-Z].+\.", note)
    assert reason in note.partition("because")[2]
    lines, first = inspect.getsourcelines(shape)
    line = first + next((k for k, text in enumerate(lines) if "# Here." in text), 0)
    assert shape is mixes_replicas or note.startswith(f"note: {__file__}, line {line}: ")


def test_compiling_leaves_no_trace():
    def snapshot():
        states = random.getstate(), [*np.random.get_state()[1]], torch.get_rng_state().tolist()
        return states, [*vars(learner)], [w.data_ptr() for w in learner.weights.values()]

    learner = prepared(tunable())
    before, weights = snapshot(), copy.deepcopy(learner.state_dict())
    learner.engine.run(chunk(), learner.engine.resting_state())
    assert_compiled(learner)
    assert snapshot() == before
    assert_identical(learner.state_dict(), weights)


CELL = """
class Cell(Hebb):
    def shape(self, x, now, before):
        return x * gain
"""


@pytest.mark.parametrize("names", [{"__name__": "__main__"}, {}])
def test_a_rule_without_a_file_works(names):
    exec(CELL, names := names | {"Hebb": Hebb, "gain": 1.0})
    learners = both(names["Cell"])
    for names["gain"] in 1.0, 2.0:
        assert_close(*(learned(learner, chunk()) for learner in learners))
    assert_compiled(learners[0])


class Kind(Enum):
    SOFT = 1


class Pair(NamedTuple):
    gain: float
    offset: float


def passed_on(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


@passed_on
def scaled(x: Tensor, gain: float = 2.0) -> Tensor:
    return x * gain


@functools.cache
def ramp(size):
    return torch.linspace(0, 1, size)


class Ordinary(Hebb):
    def __init__(self, **options):
        super().__init__(**options)
        self.options, self.kind, self.pair = Options(), Kind.SOFT, Pair(0.5, math.nan)
        self.squash = nn.Sequential(nn.Softplus(), nn.Identity())
        self.leak = functools.partial(nn.functional.leaky_relu, negative_slope=0.2)
        self.started = time.time()

    @property
    def decay(self) -> float:
        return math.exp(-self.step_ms / 10)

    @functools.cached_property
    def gain(self) -> float:
        return 2 * self.options.gain

    @torch.no_grad()
    def shape(self, x: Tensor, now, before) -> Tensor:
        LOG.debug("timestep %d", now.timestep)
        assert x.shape[1] == self.blueprint.populations["y"], f"{x.shape} is wrong"
        x: Tensor = super().shape(x, now, before).to(self.device, self.dtype)
        x = functools.reduce(torch.add, [scaled(x), self.leak(x), self.decay * before["y"]])
        x = x * getattr(self.options, "gain", 1) * getattr(self, "missing", 1) * self.gain
        return self.squash(x * ramp(7)) * self.pair.gain if self.kind is Kind.SOFT else x


def test_ordinary_python_compiles_once():
    learner = assert_compiles_and_agrees(Ordinary, chunk())
    (first,) = cases(learner)
    for start in 4, 8:
        learner.engine.clock, learner.observer.metrics, learner.unrelated = (
            start,
            {"loss": torch.ones(2)},
            start,
        )
        learned(learner, chunk(start=start))
    assert [case is first for case in cases(learner)] == [True]


def test_a_computed_name_is_followed_but_the_learners_clock_is_not():
    class Layered(Hebb):
        def shape(self, x, now, before):
            return x * math.prod(getattr(self, f"_gain{k}", 1) for k in range(2))

    learners = both(Layered)
    for name, gain in ("_gain0", 2), ("_gain0", 3), ("_gain1", 2):
        for learner in learners:
            setattr(learner, name, gain)
        assert_close(*(learned(learner, chunk()) for learner in learners))
    learners[0].engine.learn(chunk())
    assert_compiled(learners[0])
    assert cases(learners[0])


@pytest.mark.parametrize(
    "shape",
    [
        lambda x, *_: x.relu(),
        lambda x, *_: x.clamp(-1, 1),
        lambda x, *_: x.softmax(1),
        lambda x, *_: x.sigmoid() * x.amax(1, True),
        lambda x, *_: x.topk(1).values + torch.zeros(7),
    ],
)
def test_nan_in_a_weight_spreads_as_in_pytorch(shape):
    learners = both(shaped(shape))
    for learner in learners:
        learner.w[1, 3, 2] = math.nan
    assert_close(*(learned(learner, chunk()) for learner in learners))
    assert_compiled(learners[0])
    assert learners[0].engine.finite_replicas.tolist() == [True, False]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_learner_that_has_run_can_be_copied(duplicate):
    learner = assert_compiles_and_agrees(Ordinary, chunk())
    twin = duplicate(learner)
    assert_identical(learned(twin, chunk(start=4)), learned(learner, chunk(start=4)))
    assert_compiled(twin)
