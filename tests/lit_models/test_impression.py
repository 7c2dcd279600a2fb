import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from datamodules.chunk import Silence
from datamodules.synthetic import LatentProcess
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression

RECIPE = {
    "normalise": True,
    "noise_rate": 0.05,
    "most_basal_noise": 0.03,
    "top_variance": 0.1,
    "pooled_noise": True,
}


def network(channels, *latents, kind=Impression, **options):
    """With weights large enough that every nonlinearity matters."""
    learner = kind(latents=latents, **options)
    learner.prepare(channels)
    generator = torch.Generator().manual_seed(0)
    for name, weight in learner.weights.items():
        if "weight" in name or "bias" in name:
            weight.copy_(torch.randn(weight.shape, generator=generator) / weight.shape[-1] ** 0.5)
    return learner


def stream_of(channels):
    stream = LatentProcess(channels, latents=2)
    stream.open()
    return stream


def log_densities(learner, weights, stimulus, somata, context, stays=False):
    """log q and log p of each layer, written from the paper and not from the learner."""

    def mean(side, layer, source):
        current = weights[f"{side}_weight{layer}"] @ somata[source]
        current = current + weights.get(f"{side}_bias{layer}", 0)
        return current if layer == 0 and not learner.options.squashed_decoder else current.tanh()

    top = len(somata) - 1
    basal = [stimulus] + [mean("basal", layer, layer - 1) for layer in range(1, top + 1)]
    apical = [mean("apical", layer, layer + 1) for layer in range(top)]
    log_q = [
        Normal(m, learner.options.noise).log_prob(r).sum()
        for m, r in zip(basal, somata, strict=True)
    ]
    log_p = [
        Normal(m, learner.options.noise).log_prob(r).sum()
        for m, r in zip(apical, somata, strict=False)
    ]
    transition = weights["leak"].diag() if "leak" in weights else weights[f"apical_weight{top}"]
    prior = Normal(context if stays else transition @ context, learner.options.top_noise)
    return log_q, [*log_p, prior.log_prob(somata[top]).sum()]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(("decoder", "transition"), [("identity", "diagonal"), ("tanh", "full")])
@pytest.mark.parametrize("sizes", [(5, 3), (6, 5, 4, 2)])
def test_each_update_is_the_gradient_of_the_steps_log_density(sizes, decoder, transition, backend):
    learner = network(
        *sizes,
        rate=0.05,
        noise=0.1,
        biases="all",
        decoder=decoder,
        transition=transition,
        backend=backend,
    )
    layers = [f"layer{layer}" for layer in range(len(sizes))]
    for step in range(10):
        chunk = PhaseGating().mark(stream_of(sizes[0]).read("train", step, 1), learner)
        before = {name: w[0].double().requires_grad_() for name, w in learner.weights.items()}
        context = learner.engine.state[layers[-1]][0].double()
        learner.engine.learn(chunk)
        somata = [learner.engine.state[name][0].double() for name in layers]
        log_q, log_p = log_densities(
            learner, before, chunk.stimulus[0], somata, context, step % 4 == 0
        )
        if step % 4 < 2:
            scaled = (
                learner.options.noise**2 * sum(log_p[:-1])
                + learner.options.top_noise**2 * log_p[-1]
            )
        else:
            scaled = learner.options.noise**2 * sum(log_q)
        gradients = dict(
            zip(
                before,
                torch.autograd.grad(scaled, list(before.values()), materialize_grads=True),
                strict=True,
            )
        )
        assert max(gradient.abs().max() for gradient in gradients.values()) > 0.01
        for name, weight in learner.weights.items():
            change = weight[0].double() - before[name]
            torch.testing.assert_close(change, 0.05 * gradients[name], atol=3e-7, rtol=1e-5)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_evaluation_is_the_negative_elbo_and_r_squared(backend):
    learner, chunk = network(6, 4, 2, noise=0.1, backend=backend), stream_of(6).read("val", 0, 40)
    names = ["layer0", "layer1", "layer2"]
    traces = learner.engine.run(chunk, learner.engine.resting_state(), record=names)
    weights = {name: weight[0] for name, weight in learner.weights.items()}
    context, losses = torch.zeros(2), []
    for step, stimulus in enumerate(chunk.stimulus):
        somata = [traces[name][0, step] for name in names]
        log_q, log_p = log_densities(learner, weights, stimulus, somata, context)
        losses.append(float(sum(log_q) - sum(log_p)))
        context = somata[-1]
    error = chunk.stimulus - traces["layer1"][0] @ weights["apical_weight0"].T
    r2 = 1 - error.square().mean() / chunk.stimulus.var(0, correction=0).mean()
    result = learner.observer.evaluate([chunk.part(0, 13), chunk.part(13, 40)])
    assert float(result["loss"]) == pytest.approx(np.mean(losses), rel=1e-5)
    assert float(result["r2"]) == pytest.approx(float(r2), rel=1e-4)


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([1, 2, 7, 16, 17, 40, 65]), min_size=2, max_size=4),
    st.sampled_from(["none", "middle", "all"]),
    st.sampled_from(["identity", "tanh"]),
    st.sampled_from(
        [
            PhaseGating(),
            PhaseGating("random"),
            PhaseGating("constant", level=0.3),
            PhaseGating(scope="layer"),
            PhaseGating("random", scope="neuron"),
        ]
    ),
    st.sampled_from(
        [
            {},
            {"noise_rate": 0.05},
            {"top_variance": 0.2, "leak_rate": 0.1},
            RECIPE,
            {"transition": "full", "noise_rate": 0.05, "most_basal_noise": 0.005, "leak_rate": 0.1},
        ]
    ),
)
def test_compiled_code_and_pytorch_agree_on_the_same_noise(sizes, biases, decoder, gating, options):
    results = []
    for backend in "torch", "numba":
        learner = network(
            *sizes,
            rate=0.003,
            biases=biases,
            decoder=decoder,
            backend=backend,
            replicas=2,
            **options,
        )
        chunk = gating.mark(stream_of(sizes[0]).read("train", 0, 40), learner)
        chunk.resets[25] = True
        record = ["basal0", "layer0", "apical0", "basal1", "apical1"]
        training = learner.engine.run(chunk, learner.engine.state, learning=True, record=record)
        results.append([learner.state_dict(), training, learner.observer.evaluate([chunk])])
    assert learner.engine.is_compiled
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


def test_normalising_divides_each_update_by_its_presynaptic_power():
    changes = []
    for normalise in False, True:
        learner = network(6, 3, rate=0.1, normalise=normalise)
        before = learner.weights["apical_weight0"].clone()
        learner.engine.learn(stream_of(6).read("train", 0, 1))
        changes.append(learner.weights["apical_weight0"] - before)
    torch.testing.assert_close(
        changes[0], changes[1] * (1 + learner.engine.state["layer1"].square().sum())
    )


def test_learned_variances_settle_on_the_mean_squared_errors_within_their_bounds():
    learner = network(6, 3, rate=0, noise_rate=2e-4, most_basal_noise=0.03)
    chunk = PhaseGating().mark(stream_of(6).read("train", 0, 200_000), learner)
    traces = learner.engine.run(
        chunk, learner.engine.state, learning=True, record=["layer0", "apical0"]
    )
    errors = (traces["layer0"] - traces["apical0"])[0, chunk.gate[0, :, 0] == 1]
    torch.testing.assert_close(
        learner.apical_variance0[0], errors.square().mean(0), rtol=0.3, atol=0
    )
    torch.testing.assert_close(learner.basal_variance1, torch.full((1, 3), 0.03**2))


@pytest.mark.parametrize("leak", [0.0, 0.9])
def test_a_tied_top_layer_generates_its_stated_variance(leak):
    learner = network(2, 8, top_variance=0.1, initial_leak=leak)
    chunk = PhaseGating("constant", level=0).mark(stream_of(2).read("val", 0, 30_000), learner)
    top = learner.engine.run(chunk, learner.engine.resting_state(), record=["layer1"])["layer1"]
    assert float(top.var()) == pytest.approx(0.1, rel=0.03)


def test_pooled_noise_follows_the_living_channels_alone():
    learner = network(6, 3, noise_rate=1.0, pooled_noise=True, least_noise=1e-6)
    chunk = stream_of(6).read("train", 0, 1)
    alive = torch.tensor([[1.0, 0, 0, 0, 1, 1]])
    chunk.silences = (Silence(np.ones(1, bool), {"layer0": alive}),)
    seen = learner.engine.learn(chunk, record=["layer0", "apical0"])
    errors = (seen["layer0"] - seen["apical0"])[0, 0, alive[0] > 0]
    torch.testing.assert_close(learner.apical_variance0[0, 0], errors.square().mean())
