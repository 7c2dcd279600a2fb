"""Whole numbers are exact, and a bad index is an error."""

import re

import pytest
import torch

from tests.compiler.rules import (
    assert_compiled,
    assert_compiles_and_agrees,
    both,
    chunk,
    learned,
    prepared,
    shaped,
)

EACH = torch.arange(7)


def counts(x):
    """Whole numbers of either sign, which rounding cannot move."""
    return (x * 0 + 1).long() * (EACH * 5 - 13)


EXACT = [
    lambda x, now, _: x * 2 ** -(now.timestep % 4),
    lambda x, now, _: x * (-1) ** now.timestep,
    lambda x, now, _: x * (now.timestep * 2654435761 % 97),
    lambda x, now, _: x * ((now.timestep >> 1 ^ now.timestep << 2 | 1) & 15),
    lambda x, now, _: x * (-now.timestep // 3 % 5),
    lambda x, now, _: x * divmod(now.timestep, 3)[1],
    lambda x, now, _: ((counts(x) + now.timestep) * 5_000_003 % 7).float(),
    lambda x, now, _: (counts(x) * 6364136223846793005 >> 60).float(),
    lambda x, now, _: (counts(x).int() * 2**30 // 2**28).float(),
    lambda x, now, _: (counts(x) // 4 + counts(x).div(4, rounding_mode="trunc")).float(),
    lambda x, now, _: (counts(x) % -4 + counts(x).fmod(4)).float(),
    lambda x, now, _: ((counts(x) + 2**40).cumsum(1) % 11).float(),
    lambda x, now, _: (counts(x) + 2**24 == 2**24 + 2).float(),
    lambda x, now, _: (counts(x) ^ now.timestep).remainder(9).float(),
    lambda x, now, _: x[:, (now.timestep - EACH) % 7],
    lambda x, now, _: x[:, EACH - 7],
    lambda x, now, _: x.gather(1, (counts(x) + now.timestep) % 7),
    lambda x, now, _: torch.zeros_like(x).scatter_add(1, counts(x) % 3, x),
    lambda x, now, _: torch.nn.functional.one_hot(x.argmax(1), 7).float(),
]


@pytest.mark.parametrize("shape", EXACT)
def test_whole_numbers_are_exact_late_in_a_run(shape):
    assert_compiles_and_agrees(shaped(shape), chunk(6, start=2**24 + 1))


def reads_past_the_end(x, now, before):
    return x.gather(1, counts(x) * 0 + now.timestep)


def writes_past_the_end(x, now, before):
    return x.scatter(1, counts(x)[:, :1] * 0 + now.timestep, 1.0)


def reads_before_the_start(x, now, before):
    return x[:, -EACH[:1] - 1 - now.timestep].expand_as(x)


def divides_by_zero(x, now, before):
    return x * (counts(x) // (counts(x) * 0 + 7 - now.timestep))


@pytest.mark.parametrize(
    "shape", [reads_past_the_end, writes_past_the_end, reads_before_the_start, divides_by_zero]
)
def test_a_bad_index_is_an_error_that_names_the_line_and_the_timestep(shape):
    learner = prepared(shaped(shape))
    learned(learner, chunk(7))
    place = re.escape(f"{__file__}, line {shape.__code__.co_firstlineno + 1}")
    with pytest.raises(IndexError, match=rf"{place}.* in timestep 7\."):
        learned(learner, chunk(4, start=5))
    assert_compiled(learner)


@pytest.mark.parametrize(
    "winners",
    [
        lambda x: x.topk(3).indices,
        lambda x: x.topk(3, largest=False).indices,
        lambda x: x.argsort(1, descending=True)[:, :3],
        lambda x: x.sort(1).indices[:, :3],
        lambda x: x.argmax(1, keepdim=True).expand(-1, 3) + EACH[:3],
    ],
)
def test_of_equal_values_the_first_wins_in_both_backends(winners):
    rule = shaped(lambda x, *_: torch.zeros_like(x).scatter(1, winners(x * 0), 1.0))
    for learner in both(rule):
        assert (learned(learner, chunk())["trace y"] == (EACH < 3)).all()
