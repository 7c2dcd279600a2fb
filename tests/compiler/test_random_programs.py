"""Short programs drawn at random, with views, writes in place, whole numbers and Python values.

`IMPRESSION_PROGRAMS=2000` runs that many.
"""

import os
import random

import pytest
import torch

from lit_models import Learner, outer
from tests.compiler.rules import assert_compiled, both, chunk, learned

# `a` and `b` are vectors, `m` is a matrix with a vector in each row, and `k` holds whole numbers.
# Tests are made only on `k`, the clock and the input, so that rounding cannot tip them.
VIEWS = [
    "{a} = m[:, {row}]",
    "{a} = m[:, (t + {row}) % rows]",
    "{a} = m.mT[:, :, -1 - {row}]",
    "{a} = m.flatten(1)[:, {row} : {row} + n] if rows > 1 else {b}",
    "{a} = {b}",
    "{a} = {b}[:, None].expand_as(m)[:, {row}]",
    "m = m.flip(1)",
    "m = m.roll({small}, 2)",
]
WRITES = [
    "{a}.add_({b}.tanh())",
    "{a}.mul_(0.5)",
    "{a}[:, ::2] = {b}[:, ::2] * 0.7",
    "{a}[:, t % n] += x[:, 0]",
    "m[:, t % rows] = {a} * 1",
    "m[:, (t + {small}) % rows].sub_(x)",
    "m[:, :, n // 2 :] *= 0.9",
    "m[:, {row}].masked_fill_(x > 0, 0.25)",
    "{a}.scatter_add_(1, k % n, x)",
    "m.index_add_(1, each[:1] + t % rows, x[:, None])",
]
WHOLE_NUMBERS = [
    "k = k * 2654435761 + t",
    "k = k // {small} - each",
    "k = (k >> {small}) ^ each",
    "k = k.cumsum(1) % 1009",
    "k = torch.where(x > 0, k, -k)",
    "k[:, t % n] += {small}",
    "k = k + (x > 0.5)",
    "k = (k % 17).sort(1).indices",
]
INDICES = [
    "{a} = {b}.gather(1, k % n)",
    "{a} = m[:, (t - each) % rows, each]",
    "{a} = m.gather(1, (k % rows)[:, None])[:, 0]",
    "{a} = {b}[:, (each * {small} + t) % n - n]",
    "{a} = {b} + (k % 5).float()",
    "m = m.scatter(1, (k % rows)[:, None], {a}[:, None])",
]
PYTHON_VALUES = [
    "{a} = {b} * self.gain",
    "{a} = {b} + self.table['offset']",
    "{a} = {b} if self.gain > 0.5 else -{b}",
    "k = k + self.shift",
    "m[:, (t + self.shift) % rows] += self.gain",
]
ARITHMETIC = ["{a} = ({a} * {b}).tanh()", "{a} = m.mean(1) - {b}", "m = m + self.w"]
KINDS = VIEWS, WRITES, WRITES, WHOLE_NUMBERS, INDICES, PYTHON_VALUES, ARITHMETIC

PROGRAM = """
def respond(self, now, before):
    rows, n, t, x = {rows}, {n}, now.timestep, now.stimulus
    a, b, m = before["a"].clone(), x + self.w[:, 0], before["m"]{copy}
    each, k = torch.arange(n), before["k"].long()
    {lines}
    return dict(a=a.tanh(), b=b, m=m, k=(k % 1009).float())
"""


class Programmed(Learner):
    gain, shift = 0.3, 2

    def build(self, network, channels):
        self.table = {"offset": 0.1}
        for name in "abk":
            network.add_population(name, channels)
        network.add_state("m", (self.rows, channels))
        network.add_weight("w", (self.rows, channels), sd=0.3)

    def plasticity(self, now, activity):
        return {"w": 0.01 * outer(activity["m"].mean(2).tanh(), activity["a"])}


def drawn(seed):
    """A rule, its number of channels, and its source."""
    draw = random.Random(seed)
    rows, n = draw.choice([1, 3, 8]), draw.choice([3, 8, 21])
    lines = [
        draw.choice(draw.choice(KINDS)).format(
            a=draw.choice("ab"),
            b=draw.choice("ab"),
            row=draw.randrange(rows),
            small=draw.randint(1, 5),
        )
        for _ in range(draw.randint(4, 10))
    ]
    copy = draw.choice(["", ".clone()"])
    source = PROGRAM.format(rows=rows, n=n, copy=copy, lines="\n    ".join(lines))
    exec(source, names := {"torch": torch})
    return type("Drawn", (Programmed,), {"respond": names["respond"], "rows": rows}), n, source


@pytest.mark.parametrize("seed", range(int(os.environ.get("IMPRESSION_PROGRAMS", 100))))
def test_a_compiled_program_does_what_pytorch_does(seed):
    rule, channels, source = drawn(seed)
    compiled, defined = both(rule, channels=channels)
    for part in range(4 if "self." in source.replace("self.w", "") else 1):
        results = []
        for learner in compiled, defined:
            learner.gain, learner.shift = 0.3 + 0.11 * part, 2 + part
            learner.table["offset"] = 0.1 + part / 7
            results.append(learned(learner, chunk(5, 5 * part, channels), record=[*"abk"]))
        torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4, msg=lambda text: text + source)
    assert_compiled(compiled)
