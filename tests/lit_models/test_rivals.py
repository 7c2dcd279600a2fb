import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from lightning_app.studies.experiments.impression.updates import (
    reparameterised_gradient,
    summed_updates,
)
from lit_models.impression import NVI, AlternatingNVI, Backpropagation
from tests.lit_models.test_impression import network, stream_of


def reparameterised_loss(learner, weights, stimuli, draws):
    """Each timestep's loss from rest, as a function of the weights. Sample axes broadcast."""
    noise, losses, context = learner.options.noise, [], 0.0
    for stimulus, (first, *others) in zip(stimuli, draws, strict=True):
        somata = [stimulus + noise * first]
        for layer, draw in enumerate(others, 1):
            current = somata[-1] @ weights[f"basal_weight{layer}"].T + weights.get(
                f"basal_bias{layer}", 0
            )
            somata.append(current.tanh() + noise * draw)
        log_p = (
            Normal(weights["leak"] * context, learner.options.top_noise)
            .log_prob(somata[-1])
            .sum(-1)
        )
        for layer in range(len(others)):
            mean = somata[layer + 1] @ weights[f"apical_weight{layer}"].T + weights.get(
                f"apical_bias{layer}", 0
            )
            log_p = log_p + Normal(mean.tanh() if layer else mean, noise).log_prob(
                somata[layer]
            ).sum(-1)
        losses.append(-log_p.mean())  # With the draws fixed, log q is a constant.
        context = somata[-1]
    return losses


def gradients(learner, stimuli, draws):
    weights = {name: w[0].double().requires_grad_() for name, w in learner.weights.items()}
    losses = reparameterised_loss(
        learner, weights, stimuli, [[d.double() for d in row] for row in draws]
    )
    sum(losses).backward()
    return {
        name: -(learner.options.noise**2) * w.grad for name, w in weights.items() if "basal" in name
    }


def draw(learner, samples, steps, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [
        [torch.randn(samples, size, generator=generator) for size in learner.sizes]
        for _ in range(steps)
    ]


def test_backpropagation_is_autograds_gradient():
    learner = network(5, 4, 3, 2, kind=Backpropagation, rate=1, noise=0.1, biases="all")
    stimuli, draws = stream_of(5).read("val", 0, 4).stimulus[:, None], draw(learner, 1, 4)
    updates = summed_updates(learner, stimuli, [1] * 4, [torch.cat(row, 1) for row in draws])
    for name, expected in gradients(learner, stimuli, draws).items():
        torch.testing.assert_close(updates[name][0].double(), expected, rtol=1e-4, atol=1e-5)


def test_the_mean_update_of_nvi_is_autograds_gradient_of_the_expected_loss():
    learner = network(
        2, 2, 1, kind=NVI, rate=1, trace_decay=1, noise=0.4, top_noise=0.3, biases="all"
    )
    learner.baseline.fill_(5)
    stimuli, draws = stream_of(2).read("val", 0, 3).stimulus[:, None], draw(learner, 400_000, 3)
    updates = summed_updates(learner, stimuli, [1] * 3, [torch.cat(row, 1) for row in draws])
    for name, expected in gradients(learner, stimuli, draw(learner, 400_000, 3, seed=1)).items():
        error = updates[name].std(0).max() / 400_000**0.5
        assert expected.abs().max() > 20 * error
        torch.testing.assert_close(
            updates[name].mean(0).double(), expected, rtol=0, atol=float(5 * error)
        )


def test_under_an_alternating_gate_nvi_still_descends_its_loss_on_average():
    options = {"rate": 1, "trace_decay": 1, "noise": 0.4, "top_noise": 0.4, "biases": "all"}
    learner, gates = network(2, 2, 1, kind=AlternatingNVI, **options), [1, 1, 0, 0, 1]
    stimuli = stream_of(2).read("val", 0, 5).stimulus[:, None]
    draws = [torch.cat(row, 1) for row in draw(learner, 100_000, 5)]
    updates = summed_updates(learner, stimuli, gates, draws)
    for name in learner.engine.main_weights:
        expected = -(0.4**2) * reparameterised_gradient(learner, stimuli, gates, draws, name)
        error = updates[name].std(0).max() / 100_000**0.5
        assert expected.abs().max() > 7 * error, name
        torch.testing.assert_close(updates[name].mean(0), expected, rtol=0, atol=float(5 * error))


@pytest.mark.parametrize(("kind", "basal_rate"), [(NVI, 1e-4), (Backpropagation, 0.003)])
@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([1, 3, 16, 17, 65]), min_size=2, max_size=4),
    st.sampled_from(["middle", "all"]),
    st.sampled_from(["identity", "tanh"]),
)
def test_compiled_code_and_pytorch_agree(kind, basal_rate, sizes, biases, decoder):
    results = []
    for backend in "torch", "numba":
        options = {"biases": biases, "decoder": decoder, "backend": backend, "noise": 0.1}
        learner = network(
            *sizes, kind=kind, rate=0.003, basal_rate=basal_rate / sum(sizes), **options
        )
        chunk = stream_of(sizes[0]).read("train", 0, 24)
        chunk.resets[15] = True
        results.append(
            [
                learner.engine.learn(chunk.part(0, 9)),
                learner.engine.learn(chunk.part(9, 24)),
                learner.state_dict(),
            ]
        )
    torch.testing.assert_close(*results, rtol=1e-3, atol=2e-5)
