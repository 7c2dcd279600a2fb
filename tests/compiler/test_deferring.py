"""A change that waits for the weight's next product gives the bits of one that is made at once."""

import itertools

import numpy as np
import pytest
import torch

from datamodules.chunk import Silence
from examples.predictive_coding import PredictiveCoding
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.compiler.ir import statements
from lit_models.impression import Backpropagation, Impression
from tests.compiler.rules import chunk
from tests.support import assert_identical


@pytest.mark.parametrize("schedule", ["alternating", "random"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Impression, {"latents": [130, 7], "transition": "full"}),
        (Backpropagation, {"latents": [17, 7]}),
        (PredictiveCoding, {"neurons": 9, "decay": 0.0}),
    ],
)
def test_waiting_changes_no_bit(monkeypatch, kind, options, schedule):
    results, waits = [], []
    monkeypatch.setattr(statements, "SMALLEST_DEFERRED", 2)
    for skipped, cuts in ("", [0, 1, 14, 30]), ("defer", [0, 30]):
        monkeypatch.setenv("IMPRESSION_SKIP_PASSES", skipped)
        learner = kind(replicas=2, **options)
        learner.prepare(20)
        whole = PhaseGating(schedule).mark(chunk(30, 0, 20), learner)
        name, size = list(learner.blueprint.populations.items())[1]
        alive = {name: (torch.arange(size) > 0).float().expand(2, -1)}
        whole.silences = (Silence(np.isin(np.arange(30), [20, 21]), alive),)
        waits.append(any("waits." in str(made) for made in learner.engine.compile_for(whole)))
        for first, last in itertools.pairwise(cuts):
            learner.engine.learn(whole.part(first, last))
        assert learner.engine.is_compiled
        results.append(learner.state_dict())
    assert waits == [True, False]
    assert_identical(*results)
