import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.chunk import Silence
from datamodules.dots import RandomDots
from impression_native.noise import Noise
from lit_models.decision import RFLO, Backpropagation
from lit_models.decision.choices import decide
from lit_models.decision.dynamics import Reduction
from tests.support import run, saved

BACKENDS = pytest.mark.parametrize("backend", ["torch", "numba"])
LEARNED = "recurrent", "input", "readout"


def built(rule, **options):
    learner = rule(**options)
    learner.prepare(1)
    return learner


def differentiable(learner):
    return [learner.weights[name][0].double().requires_grad_() for name in LEARNED]


def outputs(learner, weights, chunk, alive=1, local=False):
    """With `local`, only a neuron's connection to itself carries gradients through time."""
    recurrent, inputs, readout = weights
    noise = Noise(0, 0, "train").normal(chunk.start, chunk.steps, learner.neurons)
    rates, trace = torch.zeros(learner.neurons, dtype=torch.float64), []
    for stimulus, draws in zip(chunk.stimulus.double(), torch.tensor(noise), strict=True):
        current = recurrent @ rates
        if local:
            own = recurrent.diagonal().detach()
            current = recurrent @ rates.detach() + own * (rates - rates.detach())
        rates = alive * (current + inputs @ stimulus + learner.noise * draws).tanh()
        trace.append(readout @ rates)
    return torch.stack(trace)


@BACKENDS
@pytest.mark.parametrize(
    ("architecture", "sizes"), [("hierarchical", [30, 60]), ("parallel", [3, 13]), ("single", [17])]
)
def test_the_backward_pass_and_adam_are_pytorchs(backend, architecture, sizes):
    options = {"architecture": architecture, "sizes": sizes, "recurrent_gain": 0.9}
    learner = built(Backpropagation, **options, rate=1e-3, backend=backend)
    stream, weights = RandomDots(shortest=10, mean_extra=10, longest=40), differentiable(learner)
    adam, alive = torch.optim.Adam(weights, 1e-3), (torch.arange(sum(sizes)) != 1).float()
    for trial in range(4):
        start, stop = stream.trial_start(trial), stream.trial_start(trial + 1)
        chunk = stream.read("train", start, stop - start)
        chunk.silences = (Silence(np.ones(chunk.steps, bool), {"P1": alive[None, : sizes[0]]}),)
        adam.zero_grad()
        (
            outputs(learner, weights, chunk, alive) - chunk.targets["integral"]
        ).square().sum().backward()
        for name, weight in zip(LEARNED, weights, strict=True):
            weight.grad *= learner.connections[name][0]
        adam.step()
        learner.engine.learn(chunk)
        for name, weight in zip(LEARNED, weights, strict=True):
            mean = adam.state[weight]["exp_avg"].float()  # Adam hides the gradient's scale.
            torch.testing.assert_close(
                learner.weights[f"{name}_mean"][0], mean, rtol=1e-3, atol=1e-5
            )
            torch.testing.assert_close(learner.weights[name][0], weight.float(), rtol=0, atol=2e-5)


@BACKENDS
def test_rflo_is_the_gradient_through_self_connections(backend):
    options = {"architecture": "single", "sizes": [20], "recurrent_gain": 2.0, "readout_sd": 0.3}
    learner = built(RFLO, **options, rate=1e-4, noise=0.6, backend=backend)
    chunk, weights = (
        RandomDots(shortest=12, longest=12).read("train", 0, 12),
        differentiable(learner),
    )
    logits, direction = outputs(learner, weights, chunk, local=True), chunk.targets["direction"]
    (torch.nn.functional.softplus(logits) - direction * logits).sum().backward()
    learner.engine.learn(chunk)
    for name, weight in zip(LEARNED, weights, strict=True):
        change = learner.weights[name][0] - weight.detach()
        assert (change / -1e-4 - weight.grad).norm() < 0.03 * weight.grad.norm()


def test_random_feedback_is_fixed_and_teaches():
    options = {"architecture": "single", "feedback": "random", "rate": 1e-3, "bound": 1.0}
    learner, slow = (built(RFLO, **options, backend=backend) for backend in ("numba", "torch"))
    stream = RandomDots(shortest=30, longest=30, variance=0.1)
    for one in learner, slow:
        one.engine.learn(stream.read("train", 0, 90))
    torch.testing.assert_close(learner.state_dict(), slow.state_dict())
    learner.engine.learn(stream.read("train", 90, 90_000))
    assert torch.equal(learner.weights["feedback"], slow.weights["feedback"])
    assert learner.observer.evaluate(stream.chunks("val"))["accuracy"] > 0.7


@pytest.mark.parametrize("rule", [Backpropagation, RFLO])
def test_absent_connections_stay_absent(rule):
    staged, parallel = (
        built(rule, architecture=a, rate=1e-3) for a in ("hierarchical", "parallel")
    )
    for learner in staged, parallel:
        learner.engine.learn(RandomDots().read("train", 0, 2_000))
        assert torch.equal(learner.recurrent != 0, learner.wiring != 0)
        assert not learner.recurrent[0, :30, 30:].any()
    assert not parallel.recurrent[0, 30:, :30].any()
    assert staged.wiring[0, 30:, :30].mean() == pytest.approx(0.3, abs=0.04)
    assert not staged.input[0, 30:].any() and not staged.readout[0, 0, :30].any()


def test_behaviour_follows_from_the_output():
    learner = built(RFLO, architecture="single", bound=0.35)
    learner.readout.copy_(learner.input.mT / 25)
    stream = RandomDots(shortest=30, longest=30, held_out_trials=200, chunk_steps=77)
    chunk = stream.read("val", 0, 6_000)
    output = (
        learner.engine.run(chunk, learner.engine.resting_state())["output"].numpy().reshape(200, 30)
    )
    crossed = np.abs(output) > 0.35
    when = np.where(crossed.any(1), crossed.argmax(1), 29)
    coherence = chunk.targets["coherence"][::30, 0].numpy()
    correct = output[range(200), when] * coherence > 0
    found = learner.observer.evaluate(stream.chunks("val"))
    assert 0 < found["missed"] < 1
    assert found["missed"] == pytest.approx(1 - crossed.any(1).mean())
    assert found["decision_time"] == pytest.approx(when.mean() + 1)
    assert found["accuracy"] == pytest.approx(correct[coherence != 0].mean())


@pytest.mark.parametrize("gain", [0.9, 1.02])
def test_the_reduction_of_a_rank_one_network(gain):
    axis = np.full(16, 0.25)
    reduced = Reduction.of(np.outer(np.linspace(-1, 1, 9), axis), gain * np.outer(axis, axis))
    assert reduced.explained[0] == pytest.approx(1)
    assert reduced.top_eigenvalue == pytest.approx(gain)
    assert reduced.criterion == pytest.approx((gain - 1) / (0.005 + gain**3 / 16))
    assert reduced.flow(np.array([2.0])) == pytest.approx(4 * np.tanh(gain / 2) - 2)


@given(st.integers(0, 40_000), st.integers(1, 15_000), st.integers(0, 14_999))
def test_dots_are_addressable(start, steps, skip):
    skip %= steps
    whole = RandomDots().read("train", start, steps).part(skip, steps)
    part = RandomDots().read("train", start + skip, steps - skip)
    assert torch.equal(whole.stimulus, part.stimulus)
    torch.testing.assert_close(whole.targets, part.targets, rtol=0, atol=0)
    np.testing.assert_array_equal(whole.trials, part.trials)


def test_dots_have_the_stated_statistics():
    stream = RandomDots(trials=1_000, variance=0.25)
    chunk = stream.read("train", 0, stream.length("train"))
    durations = chunk.trials.step[chunk.trials.last] + 1
    assert len(durations) == 1_000 and durations.min() >= 100 and durations.max() == 500
    assert durations.mean() == pytest.approx(100 + 200 * (1 - np.exp(-2)), abs=0.5)
    assert np.flatnonzero(chunk.resets)[77] == stream.trial_start(77)
    noise = chunk.stimulus - 0.4 * chunk.targets["coherence"]
    assert (noise.mean(), noise.var()) == pytest.approx((0, 0.25), abs=0.004)
    assert len(chunk.targets["coherence"].unique()) == 11
    first = slice(durations[0])
    integral = (0.025 * chunk.stimulus[first].cumsum(0)).clamp(-0.5, 0.5)
    torch.testing.assert_close(chunk.targets["integral"][first], integral)


def test_a_new_run_takes_the_weights_and_restarts_adam():
    short = ["--data.trials=3", "--data.held_out_trials=2", "--trainer.limit_val_batches=0"]
    run("fit", "--config=decision/hierarchical", "--run_dir=old", *short)
    run("fit", "--init_from=old/last.ckpt", "--run_dir=new", "--trainer.max_epochs=0")
    old, new = (saved(folder)["state_dict"] for folder in ("old", "new"))
    assert torch.equal(old["recurrent"], new["recurrent"])
    for name in "updates", "recurrent_square", "readout_mean":
        assert old[name].any() and not new[name].any()


def test_a_changed_rule_does_not_run_on_its_parents_kernel():
    class Frozen(Backpropagation):
        def plasticity(self, now, activity):
            return {}

    stream = RandomDots(shortest=5, longest=9, mean_extra=2)
    stream.open()
    for kind, learns in (Backpropagation, True), (Frozen, False):
        learner = kind(sizes=[3, 4], longest_trial=9)
        learner.prepare(1)
        before = learner.recurrent.clone()
        learner.engine.learn(stream.read("train", 0, 30))
        assert torch.equal(before, learner.recurrent) != learns


@pytest.mark.parametrize(("architecture", "bound"), [("hierarchical", 0.03), ("parallel", 0.15)])
def test_deciding_many_trials_at_once_is_running_the_stream(architecture, bound):
    options = {"architecture": architecture, "recurrent_gain": 0.9, "bound": bound}
    learner = built(Backpropagation, **options, noise=0.0, replicas=2, backend="torch")
    chunk = RandomDots(shortest=6, longest=6).read("test", 0, 40 * 6)
    alive = np.arange(learner.neurons) % 5 != 0
    masks = torch.tensor(alive).float().expand(2, -1).split(list(learner.sizes.values()), 1)
    chunk.silences = (
        Silence(np.ones(chunk.steps, bool), dict(zip(learner.sizes, masks, strict=True))),
    )
    traces = learner.engine.run(chunk, learner.engine.resting_state())
    table = learner.observer.tabulate(chunk, {k: v[1].numpy() for k, v in traces.items()})
    choices = decide(learner, 1, chunk.stimulus.numpy().reshape(40, 6, 1), alive, Noise(0))
    assert 0 < choices.missed.sum() < 40
    np.testing.assert_array_equal(choices.right, table["choice"] > 0)
    np.testing.assert_array_equal(choices.time, table["decision_time"])
    np.testing.assert_array_equal(choices.missed, table["reached_bound"] == 0)
