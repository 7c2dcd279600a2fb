from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import cosine_similarity

from datamodules.tones import Tones
from lit_models.auditory import ContextGated
from tests.support import run

TONES = {
    "inputs": 3,
    "target": 1,
    "tuning_sd": 0.7,
    "development_tones": (0, 2),
    "stage_trials": [1],
    "stage_foils": [[0, 2]],
}


def trials(steps, gate):
    chunk = Tones(**TONES).read("val", 0, steps)
    return replace(chunk, gate=torch.full((1, steps, 1), gate))


def tiny(**options):
    learner = ContextGated(neurons=2, noise=0.3, reconstruction_noise=0.3, **options)
    learner.prepare(3)
    generator = torch.Generator().manual_seed(0)
    for name in "input", "decoder", "readout":
        learner.weights[name].uniform_(0.2, 0.8, generator=generator)
    learner.readout[..., 0] *= -1
    return learner


@pytest.mark.parametrize(
    ("gate", "names"), [(0.0, ["input", "decoder"]), (1.0, ["context", "readout"])]
)
def test_the_mean_update_follows_the_rewards_gradient(gate, names):
    """The finite differences use the same noise on both sides."""
    rates = dict.fromkeys(["development_rate", "behaviour_rate", "decision_rate"], 1e-7)
    learner, chunk, gradients = tiny(**rates), trials(200_000, gate), {}
    for name in names:
        weight = learner.weights[name][0]
        gradients[name] = torch.zeros_like(weight)
        for place in np.ndindex(weight.shape):
            for sign in 1, -1:
                weight[place] += sign * 0.05
                loss = (
                    learner.engine.run(chunk, learner.engine.resting_state())["loss"]
                    .double()
                    .mean()
                )
                gradients[name][place] -= sign * loss / 0.1
                weight[place] -= sign * 0.05
    before = {name: learner.weights[name].clone() for name in names}
    learner.engine.learn(chunk)
    for name, gradient in gradients.items():
        change = learner.weights[name] - before[name]
        assert cosine_similarity(change.flatten(), gradient.flatten(), 0) > 0.95, name


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    ("variant", "gate", "learning"),
    [
        ("gated", 0.0, {"input", "decoder"}),
        ("gated", 1.0, {"context", "readout"}),
        ("all_learn", 1.0, {"input", "context", "readout"}),
        ("no_context", 1.0, {"input", "readout"}),
    ],
)
def test_what_learns_in_each_context(backend, variant, gate, learning):
    learner = tiny(variant=variant, backend=backend)
    before = {name: weight.clone() for name, weight in learner.weights.items()}
    learner.engine.learn(trials(20, gate))
    changed = {name for name, weight in learner.weights.items() if not weight.equal(before[name])}
    assert changed == learning | {"baseline"}


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("variant", ["gated", "no_context"])
def test_loaded_context_weights_act_only_where_there_is_that_pathway(backend, variant):
    learner = tiny(backend=backend, variant=variant)
    without = learner.observer.evaluate([trials(50, 1.0)])["loss"]
    learner.context.fill_(1)
    assert (learner.observer.evaluate([trials(50, 1.0)])["loss"] == without) == (
        variant == "no_context"
    )


@pytest.mark.parametrize("opens", [300, 100_000])
def test_a_gate_that_misses_the_start_of_the_task_is_pointed_out(opens, capsys):
    short = "--data.timesteps=500", "--data.held_out_trials=20", "--data.development_trials=300"
    run("fit", "--config=auditory/gated", *short, f"--gate.closed_until={opens}")
    assert ("--gate.closed_until 300" in capsys.readouterr().out) == (opens != 300)
