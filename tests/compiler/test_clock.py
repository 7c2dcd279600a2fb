"""Rules that read the timestep, which one trace must not take for a constant."""

import math

import numpy as np
import pytest
import torch

from tests.compiler.rules import (
    Hebb,
    assert_close,
    assert_compiles_and_agrees,
    both,
    cases,
    chunk,
    learned,
    shaped,
)

STAGES = [1.0, 0.5, -2.0]
USES = {
    "comparison": lambda x, t: x if t < 9 else -x,
    "interval": lambda x, t: x * (3 <= t < 11),
    "period": lambda x, t: x if t % 4 else -x,
    "division": lambda x, t: x * (t // 3 % 2) + divmod(t, 4)[1],
    "min and max": lambda x, t: x * min(1, t / 10) + max(0, 5 - t),
    "in a tuple": lambda x, t: -x if t in (2, 7) else x,
    "in a range": lambda x, t: -x if t in range(3, 8) else x,
    "in a set": lambda x, t: -x if t % 5 in {1, 2} else x,
    "halving": lambda x, t: x * 0.5 ** (t / 100),
    "decay": lambda x, t: x / (1 + t) ** 0.5 + (1 - 0.9 ** (t + 1)),
    "alternating": lambda x, t: x * (-1) ** t,
    "numpy": lambda x, t: x * np.exp(-t / 100) + np.sin(2 * np.pi * t / 7),
    "numpy clip": lambda x, t: x * np.clip(t / 10, 0.2, 1) + np.minimum(t, 3),
    "math": lambda x, t: x * math.exp(-t / 100) + math.cos(t % 7) / math.sqrt(t + 1),
    "rounding": lambda x, t: x * (math.floor(t / 3) % 2) + round(t / 7) % 3 + math.ceil(t / 4) % 2,
    "tensor": lambda x, t: x * torch.exp(-torch.tensor(t) / 100),
    "float tensor": lambda x, t: x * torch.tensor(t / 10).tanh() + x.new_tensor(t % 3),
    "filled": lambda x, t: x + torch.full_like(x, t % 9),
    "operand": lambda x, t: x.lerp(-x, 1 / (t + 1)).clamp(max=t / 10),
    "mask": lambda x, t: x * (torch.arange(7) == t % 7),
    "column": lambda x, t: x * x[:, t % 7, None],
    "slice": lambda x, t: x * x[:, : 1 + t % 3].sum(1, keepdim=True),
    "roll": lambda x, t: x.roll(t % 3, 1),
    "stage": lambda x, t: x * STAGES[min(t // 6, 2)],
    "cycle": lambda x, t: x * STAGES[t % 3] * {0: 1, 1: 2}[t % 2],
}


def using(use):
    return shaped(lambda x, now, before: use(x, now.timestep))


@pytest.mark.parametrize("name", USES)
def test_a_use_of_the_timestep_compiles(name):
    learner = assert_compiles_and_agrees(using(USES[name]), chunk(7), chunk(13, 7))
    assert len(cases(learner)) <= 7


@pytest.mark.parametrize("start", [2**24 - 3, 2**31 - 3, 10**12 - 3])
def test_late_timesteps_are_exact(start):
    def use(x, t):
        return x * (t % 7) + (t - start) + (t > start + 2) + np.sin(t / 3) + 0.5 ** (t / start)

    assert_compiles_and_agrees(using(use), chunk(8, start))


def test_trials_are_followed():
    def shape(x, now, before):
        return x * now.trial_step + (before["y"] if now.trial_ends else 0) + x * now.trial_ends

    assert_compiles_and_agrees(shaped(shape), chunk(12))


def test_one_trace_serves_a_ring_buffer():
    class Delayed(Hebb):
        def respond(self, now, before):
            ring = before["ring"].clone()
            ring[:, now.timestep % 5] = super().respond(now, before)["y"]
            return {"y": ring[:, (now.timestep - 3) % 5], "ring": ring}

    assert len(cases(assert_compiles_and_agrees(Delayed, chunk(23)))) == 1


@pytest.mark.parametrize(
    "use",
    [
        lambda x, t: x * float(t),
        lambda x, t: x * (torch.tensor(t) * 1_000_001 % 7),
        lambda x, t: x * (int(math.exp(t / 10)) % 7),
        lambda x, t: x * (torch.arange(7) == math.floor(math.exp(t / 10)) % 7),
        lambda x, t: x * len(str(t)),
        lambda x, t: x * math.lgamma(t + 1),
        lambda x, t: x * sum(range(t)),
        lambda x, t: x * np.interp(t, [0, 10], [1, 2]),
        lambda x, t: x * (t >> 1),
        lambda x, t: x * t.bit_length(),
        lambda x, t: x * (t**9 % 7),
        lambda x, t: x * (2 if type(t) is int else 1),
        lambda x, t: x * torch.tensor([t, 1.0]).sum(),
        lambda x, t: x * (~(t % 2) + ((t % 2) | 2)),
    ],
)
def test_any_other_use_gives_the_definitions_result(use):
    assert_close(*(learned(learner, chunk(9), chunk(3, 300)) for learner in both(using(use))))


@pytest.mark.parametrize(
    ("use", "error"),
    [
        (lambda x, t: x * (1 / (t - 3)), ZeroDivisionError),
        (lambda x, t: x * x[:, t + 3, None], IndexError),
        (lambda x, t: x * STAGES[t // 2], IndexError),
        (lambda x, t: x * math.log(4 - t), ValueError),
    ],
)
def test_a_later_timestep_raises_as_in_python(use, error):
    with pytest.raises(error):
        learned(both(using(use))[0], chunk(9))
