from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.chunk import Chunk
from lightning_app import load
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression
from tests.support import fit, run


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


@pytest.mark.parametrize(("scope", "distinct"), [("layer", range(2, 4)), ("neuron", range(10, 33))])
def test_layers_or_neurons_keep_the_durations_at_offsets_of_their_own(scope, distinct):
    learner = Impression([9, 3])
    learner.prepare(20)
    chunk = Chunk("train", 7, torch.zeros(50, 1), torch.zeros(50, dtype=torch.bool))
    gate = PhaseGating("alternating", 30, 20, scope=scope).mark(chunk, learner).gate[0]
    assert gate.shape == (50, 32)
    assert (gate.sum(0) == 30).all() and ((gate != gate.roll(1, 0)).sum(0) == 2).all()
    assert gate.unique(dim=1).shape[1] in distinct


def test_a_graded_gate_at_test_mixes_prediction_into_perception():
    fit("run")
    data = np.random.default_rng(0).normal(size=(5, 6))
    network = load("run/last.ckpt", {"gate.test_level": 0.25})
    weights, expected = network.weights(), [np.zeros(3)]
    for row in data:
        expected.append(
            0.25 * np.tanh(weights["basal_weight1"] @ row) + 0.75 * weights["leak"] * expected[-1]
        )
    np.testing.assert_allclose(network.encode(data)["latents"], expected[1:], atol=1e-6)
    for level in 1, 0.25:
        run(
            "test", "--ckpt_path=run/last.ckpt", f"--gate.test_level={level}", f"--out={level}.json"
        )
    assert Path("1.json").read_text() != Path("0.25.json").read_text()
