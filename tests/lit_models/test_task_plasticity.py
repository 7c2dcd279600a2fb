from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import cosine_similarity

from datamodules.angle import DriftingAngle
from lit_models.task_plasticity import TaskPlasticity


def tiny(task, **options):
    learner = TaskPlasticity(task, neurons=2, noise=0.3, sharpness=3.0, **options)
    learner.prepare(3)
    learner.bias.copy_(torch.tensor([[0.7], [0.9]]))
    learner.readout.mul_(0.02 if task == "classification" else 1)
    return learner


def expected_reward(learner, chunk):
    """Under the stationary density exp(-2E/σ²), by quadrature."""
    axis = torch.linspace(0.01, 3, 200, dtype=torch.float64)
    rates = torch.cartesian_prod(axis, axis)[None]
    energy = learner.energy(rates, chunk.stimulus[0].double())[0]
    output = rates[0] @ learner.readout[0].T
    if learner.options.classifies:
        reward = torch.nn.functional.logsigmoid(
            100 * output[:, 0] * chunk.targets["angle"][0].sign()
        )
    else:
        reward = -(output - chunk.targets["position"][0]).square().sum(1)
    return (-2 * energy / learner.options.noise**2).softmax(0) @ reward


def finite_difference(learner, chunk, name):
    weight = learner.weights[name][0]
    gradient = torch.zeros_like(weight)
    for place in np.ndindex(weight.shape):
        for sign in 1, -1:
            weight[place] += sign * 1e-5
            gradient[place] += sign * expected_reward(learner, chunk) / 2e-5
            weight[place] -= sign * 1e-5
    return gradient


@pytest.mark.parametrize("task", ["estimation", "classification"])
def test_the_mean_update_follows_the_objectives_gradient(task):
    steps, no_decay = (
        2_000_000,
        dict.fromkeys(["recurrent_decay", "input_decay", "bias_decay"], 0.0),
    )
    learner = tiny(
        task, rate=1e-8, readout_rate=1e-11, mean_rate=2e-4, settling_steps=50_000, **no_decay
    )
    stream = DriftingAngle(inputs=3, held_out_angles=6, held_out_steps=steps)
    chunk = replace(stream.read("val", 4 * steps, steps), start=0)
    before = {name: weight.double() for name, weight in learner.weights.items()}
    learner.engine.learn(chunk)
    after = {name: weight.double() for name, weight in learner.weights.items()}
    learner.double().load_state_dict(before, strict=False)
    for name in "recurrent", "input", "bias", "readout":
        change = after[name] - before[name] + after[f"{name}_residue"]
        gradient = finite_difference(learner, chunk, name)
        assert cosine_similarity(change.flatten(), gradient.flatten(), 0) > 0.95, name


def test_the_dynamics_descend_the_energy():
    learner = tiny("estimation", backend="torch")
    chunk, rates = DriftingAngle(inputs=3).read("train", 5, 1), torch.tensor([[0.3, 0.8]])
    state = {"network": rates.clone()}
    learner.engine.run(chunk, state, noisy=False)
    up, down = (
        learner.energy(rates + s * torch.eye(2)[None], chunk.stimulus[0]) for s in (0.01, -0.01)
    )
    torch.testing.assert_close(
        state["network"] - rates, -0.01 * (up - down) / 0.02, rtol=0.01, atol=0
    )


@pytest.mark.parametrize(("backend", "steps"), [("torch", 300), ("numba", 50_000)])
def test_recurrent_weights_stay_symmetric(backend, steps):
    learner = TaskPlasticity(neurons=21, rate=1e-3, settling_steps=0, backend=backend)
    learner.prepare(12)
    start = learner.recurrent.clone()
    learner.engine.learn(DriftingAngle().read("train", 0, steps))
    assert torch.equal(learner.recurrent, learner.recurrent.mT)
    assert not torch.equal(learner.recurrent, start)


def test_a_decay_too_small_for_float32_still_acts():
    learner = TaskPlasticity(neurons=3, settling_steps=0, input_decay=1e-3)
    learner.prepare(12)
    start, chunk = learner.input.clone(), DriftingAngle().read("train", 0, 200_000)
    learner.engine.learn(replace(chunk, stimulus=torch.zeros_like(chunk.stimulus)))
    shrunk = 1 - learner.input / start
    torch.testing.assert_close(shrunk, torch.full_like(shrunk, 200_000 * 5e-9), rtol=0.01, atol=0)
