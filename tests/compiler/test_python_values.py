"""What Python changes around a rule is followed, and tracing disturbs no other thread."""

import collections
import itertools
import math
import os
import queue
import sys
import threading
import types

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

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


def scheduler():
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    optimiser.step()
    return torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)


# How to make each holder of a number, how a rule reads it, and how its user changes it.
HOLDERS = {
    "scheduler": (scheduler, lambda x: x.get_last_lr()[0], lambda x: x.step()),
    "optimiser": (scheduler, lambda x: x.optimizer.param_groups[0]["lr"], lambda x: x.step()),
    "series": (lambda: pd.Series({"a": 1.0}), lambda x: x["a"], lambda x: x.update({"a": 3.0})),
    "frame": (
        lambda: pd.DataFrame({"a": [1.0]}),
        lambda x: x.a[0],
        lambda x: x.replace(1.0, 3.0, inplace=True),
    ),
    "deque": (lambda: collections.deque([1.0], 2), lambda x: x[-1], lambda x: x.append(3.0)),
    "counter": (lambda: collections.Counter("a"), lambda x: x["a"], lambda x: x.update("a")),
    "set": (set, len, lambda x: x.add(len(x))),
    "bytes": (lambda: bytearray(1), lambda x: x[0], lambda x: x.insert(0, 3)),
    "queue": (queue.Queue, lambda x: x.qsize(), lambda x: x.put(0)),
    "event": (threading.Event, lambda x: float(x.is_set()), lambda x: x.set()),
    "array": (lambda: np.ones(3), lambda x: float(x.sum()), lambda x: x.fill(2)),
    "long list": (lambda: [1.0] * 100, lambda x: x[70], lambda x: x.insert(70, 3.0)),
    "namespace": (
        lambda: types.SimpleNamespace(a=1),
        lambda x: vars(x)["a"],
        lambda x: setattr(x, "a", 3),
    ),
    "parameter": (
        lambda: torch.nn.Linear(1, 1).requires_grad_(False).apply(lambda m: m.bias.fill_(1)),
        lambda x: x.bias,
        lambda x: x.bias.fill_(3),
    ),
    "environment": (
        lambda: os.environ.update(A_GAIN="1"),
        lambda _: float(os.environ["A_GAIN"]),
        lambda _: os.environ.update(A_GAIN="3"),
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_number_is_followed_whatever_holds_it(name, monkeypatch):
    monkeypatch.setenv("A_GAIN", "")
    make, read, change = HOLDERS[name]
    results, holder = [], None
    rule = shaped(lambda x, *_: x * read(holder))
    for learner in both(rule):
        holder = make()
        learned(learner, chunk())
        change(holder)
        results.append(learned(learner, chunk(start=4)))
    assert_close(*results)


@pytest.mark.parametrize(
    "make",
    [
        lambda: itertools.count().__next__,
        lambda: (lambda numbers: lambda: next(numbers))(k for k in range(1000)),
        lambda: list(range(1000)).pop,
        lambda: lambda: scipy.stats.bernoulli.rvs(0.5),
        lambda: scipy.stats.norm().rvs,
        lambda: np.random.RandomState(0).rand,
    ],
)
def test_a_draw_is_not_taken_for_a_constant(make):
    results, draw = [], None
    rule = shaped(lambda x, *_: x * 0.001 * float(draw()))
    for learner in both(rule):
        draw = make()
        np.random.seed(0)
        results.append(learned(learner, chunk(8)))
        assert not learner.engine.is_compiled
    assert_close(*results)


@pytest.mark.parametrize(
    "use",
    [
        lambda x, reward: x * reward,
        lambda x, reward: x * math.tanh(reward - 0.5),
        lambda x, reward: x.clamp(max=reward),
        lambda x, reward: x if reward > 0.5 else -x * reward,
    ],
)
def test_a_number_that_keeps_changing_stops_costing_a_compilation(use):
    class Rewarded(Hebb):
        reward = 0.0

        def shape(self, x, now, before):
            return use(x, self.reward)

    learners, seen = both(Rewarded), []
    for k in range(12):
        for learner in learners:
            learner.reward = 0.05 + k * 0.618 % 1
        assert_close(*(learned(learner, chunk(2, start=2 * k)) for learner in learners))
        seen.append([*cases(learners[0])])
    assert_compiled(learners[0])
    assert seen[5] and all(a is b for a, b in zip(seen[5], seen[-1], strict=True))


@pytest.mark.parametrize(
    "mixed", [torch.sum, torch.mean, torch.max, torch.std, lambda x: x[0], lambda x: x.flip(0)]
)
def test_a_rule_that_mixes_its_replicas_gives_one_result(mixed):
    compiled, defined = both(shaped(lambda x, *_: x - 0.1 * mixed(x)), replicas=4)
    assert_close(learned(compiled, chunk()), learned(defined, chunk()))


def test_another_thread_sees_the_real_math_and_stdout_while_a_rule_is_traced():
    seen, real = [], (math.exp, sys.stdout, 1.0)
    look = threading.Thread(target=lambda: seen.append((math.exp, sys.stdout, math.exp(0))))
    learner = prepared(shaped(lambda x, now, _: x * math.exp(-now.timestep)))

    def on_call(frame, *_):
        if frame.f_code.co_name == "__torch_dispatch__" and not look.ident:
            look.start()
            look.join()

    sys.setprofile(on_call)
    try:
        learned(learner, chunk())
    finally:
        sys.setprofile(None)
    assert_compiled(learner)
    ((exp, stdout, one),) = seen
    assert (exp(0), stdout, one) == (1.0, *real[1:]) and sys.modules["math"].exp is real[0]


def test_rules_compile_in_two_threads_at_once():
    rules = [shaped(lambda x, now, _, k=k: x * math.cos(k * now.timestep)) for k in (1, 2)]
    done = []
    threads = [
        threading.Thread(target=lambda r=rule: done.append(assert_compiles_and_agrees(r, chunk())))
        for rule in rules
    ]
    for action in threading.Thread.start, threading.Thread.join:
        for thread in threads:
            action(thread)
    assert len(done) == 2 and isinstance(math, types.ModuleType)
