import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.chunk import Chunk
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression


def gates(gating, start, steps, replicas=1):
    chunk = Chunk("train", start, torch.zeros(steps, 1), torch.zeros(steps, dtype=torch.bool))
    return gating.mark(chunk, Impression(replicas=replicas)).gate[..., 0].numpy()


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 200), st.integers(1, 200))
def test_alternating_gate_repeats_its_two_phases(open_steps, closed_steps, start, steps):
    expected = (([1] * open_steps + [0] * closed_steps) * 200)[start : start + steps]
    assert (
        gates(PhaseGating("alternating", open_steps, closed_steps), start, steps)[0].tolist()
        == expected
    )


def test_random_gate_is_addressable_and_open_as_often_as_asked():
    gating = PhaseGating("random", open_steps=3, closed_steps=1)
    whole = gates(gating, 0, 40_000, replicas=2)
    assert whole.mean() == pytest.approx(0.75, abs=0.01)
    assert abs(np.corrcoef(whole)[0, 1]) < 0.02
    np.testing.assert_array_equal(gates(gating, 777, 100)[0], whole[0, 777:877])


def test_constant_gate():
    assert gates(PhaseGating("constant", level=0.25), 5, 3).tolist() == [[0.25] * 3]
