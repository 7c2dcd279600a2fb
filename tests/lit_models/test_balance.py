from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from datamodules.bars import Bars
from datamodules.chunk import Silence
from datamodules.errors import InputError
from lit_models import Moment
from lit_models.balance import Balance
from tests.support import disagreements, events, latent_signal, refusal, run

BACKENDS = pytest.mark.parametrize("backend", ["torch", "numba"])
BARS = Bars(size=3, hold_ms=14, fade_ms=6)


def built(scheme, step_ms=1.0, **options):
    learner = Balance(scheme, **{"neurons": 5, "initial_weights": "rectified"} | options)
    learner.step_ms = step_ms
    learner.prepare(9)
    return learner


def scrambled(learner, *names):
    generator = torch.Generator().manual_seed(0)
    for name in names:
        learner.weights[name].uniform_(0.1, 0.6, generator=generator)
    return learner


def spikes(learner, steps=1_000):
    return learner.engine.run(
        BARS.read("val", 0, steps), learner.engine.resting_state(), record=["spikes"]
    )["spikes"]


@BACKENDS
def test_compartments_and_their_summed_weights_spike_identically(backend):
    options = {"backend": backend, "firing_rate": 100, "initial_stochasticity": 0.3}
    dendritic = scrambled(built("slow", **options), "feedforward", "dendritic")
    dendritic.dendritic.mul_(-0.2)
    point = scrambled(built("somatic", **options), "feedforward")
    uninhibited = spikes(point)
    point.recurrent.copy_(dendritic.dendritic.sum(2))
    assert torch.equal(spikes(dendritic), spikes(point))
    assert spikes(point).sum() > 200 and not torch.equal(spikes(point), uninhibited)


@BACKENDS
@pytest.mark.parametrize("scheme", ["analytic", "simultaneous", "decay", "slow"])
def test_with_balanced_compartments_the_update_is_the_decoders_gradient(backend, scheme):
    rates = dict.fromkeys(["feedforward_rate", "recurrent_rate"], 1.0)
    learner = built(scheme, backend=backend, weight_decay=0, **rates)
    scrambled(learner, "feedforward", "decoder")
    if scheme != "analytic":
        learner.dendritic.copy_(-learner.feedforward[..., None] * learner.decoder[:, None])
    chunk, traces = BARS.read("train", 17, 1), torch.tensor([0.9, 0.0, 0.3, 1.4, 0.01])
    decoder = learner.decoder[0].clone().requires_grad_()
    ((chunk.stimulus[0] - decoder @ traces).square().sum() / 2).backward()
    before = {name: weight.clone() for name, weight in learner.weights.items()}
    learner.engine.run(chunk, {"neurons": traces[None].clone()}, learning=True)
    if scheme == "slow":  # Its integral settles at F², and so changes by F times the gradient.
        update = (learner.weights["integral"] - before["integral"]) / before["feedforward"]
    else:
        update = learner.feedforward - before["feedforward"]
    torch.testing.assert_close(update[0], -decoder.grad.T, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("scheme", ["somatic", "analytic", "simultaneous", "decay", "slow"])
@pytest.mark.parametrize("extra", [{}, {"instant_inhibition": True, "update_every": 3}])
def test_backends_agree_at_rates_that_show_every_term(scheme, extra):
    options = {
        "neurons": 19,
        "firing_rate": 80,
        "speedup": 30,
        "weight_decay": 0.1,
        "annealing_rate": 1e-5,
    }
    stages = {"stage_seconds": [1.5], "stage_feedforward": [0], "stage_recurrent": [2]}
    pruning = {"pruned_share": 0.5, "prune_seconds": 6.0} if scheme == "slow" else {}
    states = []
    for backend in "torch", "numba":
        learner = built(scheme, backend=backend, **options, **stages, **extra, **pruning)
        start = deepcopy(scrambled(learner, "feedforward").state_dict())
        learner.engine.learn(BARS.read("train", 0, 300))
        states.append(learner.state_dict())
    assert disagreements(start, *states, tolerance=1e-3) == []


@pytest.mark.parametrize(("backend", "steps"), [("torch", 2_000), ("numba", 100_000)])
def test_rates_too_small_for_float32_still_act(backend, steps):
    """Each change is under half a unit in the last place of its weight."""
    learner = built(
        "decay",
        step_ms=0.1,
        backend=backend,
        initial_weights=0.75,
        feedforward_rate=1e-6,
        weight_decay=0.03,
        threshold_rate=1e-4,
    )
    learner.threshold.fill_(40.0)  # So that nothing fires.
    learner.engine.learn(BARS.read("train", 0, steps))
    for weight, start, step in (
        (learner.feedforward, 0.75, 0.75 * 3e-9),
        (learner.stochasticity, 1, 0.9 * 1.4e-8),
        (learner.threshold, 40, 1e-5 * 0.0015),
    ):
        assert (start - weight.double()).mean().item() == pytest.approx(steps * step, rel=0.05)


@pytest.mark.parametrize("step_ms", [0.5, 3.0])
def test_thresholds_hold_the_rate_at_any_delay(step_ms):
    learner, stream = built("analytic", step_ms, firing_rate=30), Bars(size=3, step_ms=step_ms)
    rate = learner.engine.learn(stream.read("train", 0, 300_000))["rate"]
    assert rate[0, 150_000:].mean().item() == pytest.approx(30, rel=0.03)


@BACKENDS
def test_a_spike_counts_from_the_next_timestep_and_decays(backend):
    learner = built("analytic", 2.0, backend=backend, firing_rate=40)
    learner.decoder[0, 0, 0] = 1
    traces = learner.engine.run(
        BARS.read("val", 0, 200),
        learner.engine.resting_state(),
        record=["spikes", "reconstruction"],
    )
    since = np.arange(200)[:, None] - 1 - traces["spikes"][0, :, 0].numpy().nonzero()[0]
    expected = np.where(since >= 0, np.exp(-since * 2.0 / 10), 0).sum(1)
    assert expected.any()
    np.testing.assert_allclose(traces["reconstruction"][0, :, 0], expected, atol=1e-5)


@BACKENDS
def test_instant_inhibition_keeps_the_likeliest_spike(backend):
    learner = built("analytic", backend=backend, initial_weights=0.0, instant_inhibition=True)
    learner.threshold.copy_(torch.tensor([-30, -50, -40, 60, -20]))
    assert spikes(learner, 50)[0].sum(0).tolist() == [0, 50, 0, 0, 0]


@BACKENDS
def test_the_weakest_connections_decay_and_self_connections_are_spared(backend):
    options = {
        "pruned_share": 0.6,
        "prune_seconds": 0.2,
        "recurrent_rate": 0.01,
        "firing_rate": 100,
    }
    learner = scrambled(built("slow", backend=backend, **options), "dendritic")
    learner.engine.learn(BARS.read("train", 0, 200))
    assert not learner.pruned.any()
    scores = (learner.dendritic.abs() * learner.coactivity[:, :, None])[0].numpy()
    before, chunk = learner.dendritic[0].clone(), BARS.read("train", 200, 50)
    learner.threshold.fill_(1e3)  # Without activity, only the decay is left.
    learner.engine.run(chunk, learner.engine.resting_state(), learning=True)
    expected = torch.tensor((scores < np.quantile(scores, 0.6)) & ~np.eye(5, dtype=bool)[:, None])
    assert torch.equal(learner.pruned[0] > 0, expected)
    torch.testing.assert_close(learner.dendritic[0], before * torch.where(expected, 0.97**50, 1))


def test_only_compartments_make_the_feedforward_rule_depend_on_others():
    now = Moment(torch.ones(1, 9), torch.ones(1, 1), {"neurons": torch.ones(1, 5)}, True)
    for scheme, depends in ("somatic", False), ("simultaneous", True):
        learner = scrambled(built(scheme), "dendritic" if depends else "recurrent")
        one, other = (
            learner.plasticity(
                now, learner.respond(now, {"neurons": torch.tensor([[1, z, 0, 0, 0]])})
            )
            for z in (0.0, 1.0)
        )
        assert one["feedforward"][0, 0].equal(other["feedforward"][0, 0]) != depends


def test_a_recording_in_and_its_spike_times_out():
    np.save("a.npy", latent_signal(400, 4, 2))
    np.save("b.npy", latent_signal(30, 4, 2, seed=1))
    options = ["--data.path=a.npy", "--data.patterns=200", "--data.whiten=true", "--run_dir=run"]
    run("fit", "--config=balance/recording", *options, "--trainer.val_check_interval=1.0")
    pictures = {"raster", "input_above_reconstruction", "receptive_fields"}
    assert pictures <= set(events("run").Tags()["images"])
    assert {"val/loss", "val/rate"} <= set(events("run").Tags()["scalars"])
    run("predict", "--ckpt_path=run/last.ckpt", "--data.path=b.npy", "--out=spikes.npz")
    times, neurons = (np.load("spikes.npz")[key] for key in ("time_ms", "neuron"))
    assert (np.diff(times) >= 0).all() and times.min() < 50 and 550 < times.max() < 600
    assert set(neurons) <= set(range(50))
    silence = "--inactivation.events=[{population: neurons}]"
    run("predict", "--ckpt_path=run/last.ckpt", "--out=none.csv", silence)
    assert Path("none.csv").read_text().split() == ["time_ms,neuron"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--model.stage_seconds=[1]"], "differ in length"),
        (["--model.pruned_share=0.5"], "no compartments"),
        (["--data.step_ms=80"], "--model.firing_rate"),
        (["--data.step_ms=200"], "--data.step_ms"),
    ],
)
def test_mistakes_are_named(capsys, options, named):
    assert named in refusal(capsys, "fit", "--config=balance/bars", *options)


@pytest.mark.parametrize("scheme", ["somatic", "analytic", "simultaneous", "decay", "slow"])
def test_no_scheme_is_stuck_at_a_start_of_zero(scheme):
    learner = built(scheme, initial_weights=0.0, firing_rate=100)
    learner.engine.learn(BARS.read("train", 0, 5_000))
    assert (learner.feedforward != 0).all()


def test_annealing_rests_with_plasticity():
    paused = (Silence(np.ones(2_000, bool), {}, plastic=False),)
    chunk = replace(BARS.read("train", 0, 2_000), silences=paused)
    annealed, fixed = (built("analytic", annealing_rate=r).engine.learn(chunk) for r in (0.01, 0))
    assert torch.equal(annealed["rate"], fixed["rate"])


def test_a_stimulus_of_another_width_never_reaches_native_code():
    with pytest.raises(InputError, match=r"\[timesteps, 9\]"):
        built("analytic").engine.learn(Bars(size=4).read("train", 0, 10))
