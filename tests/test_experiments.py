"""What a modeller does between steps and over trials."""

import copy

import numpy as np
import pytest
import torch

import impression
from impression import Learner
from tests.support import run

QUIET = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
ROWS = np.random.default_rng(0).normal(size=(40, 2))
on_both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])


class Coin(Learner):
    """It acts at random, and notes its last action, its age and all its rewards."""

    def __init__(self, rate: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.add_rate("rate", rate)

    def build(self, network, channels):
        network.add_population("age", 1, noisy=True)
        network.add_weight("last", 1)
        network.add_weight("earned", 1)

    def respond(self, now, before):
        return {"age": before["age"] + 1, "action": now.noise["age"]}

    def plasticity(self, now, activity):
        return {"last": activity["action"] - self.last, "earned": self.rate * now.reward}


def coin(backend="auto"):
    options = {"model": Coin(backend=backend), "data.timesteps": 5}
    return impression.fit("impression/recording", ROWS, QUIET | options)


def stdp(data=None, **options):
    given = {name.replace("__", "."): value for name, value in options.items()}
    return impression.fit("classic/stdp", data, QUIET | {"data.timesteps": 10} | given)


@on_both_backends
def test_a_step_learns_from_the_action_that_it_returns(backend):
    model = coin(backend)
    model.reset()
    for age, row in enumerate(ROWS[:12], 1):
        seen = model.step(row, learn=(learn := age % 4 != 0), reward=2)
        assert seen["age"] == age
        if learn and age > 5:
            assert seen["action"] == pytest.approx(model.weights()["last"], abs=1e-6)
    assert model.weights()["earned"] == 2 * 9
    model.step(ROWS[0], learn=True, ended=True)
    assert model.step(ROWS[0], learn=True)["age"] == 1


@on_both_backends
def test_weights_and_rates_can_be_read_and_set_between_steps(backend, capsys):
    model = coin(backend)
    learner, held = model.learner, model.learner.earned

    def earns(steps=2):
        for _ in range(steps):
            model.step(ROWS[0], learn=True, reward=1.0)

    earns()
    assert copy.deepcopy(learner).earned == learner.earned == 2
    usual, learner.rate = learner.rate, 0.0
    earns()
    learner.rate = usual
    earns()
    learner.rate.mul_(10)
    earns()
    assert learner.earned == 24
    earns()
    for weight in learner.parameters():
        weight.mul_(0.5)
    assert learner.earned == 22
    earns()
    held.fill_(100)
    earns(1)
    assert model.weights()["earned"] == 110
    assert ("what they taught it is lost" in capsys.readouterr().err) == (backend == "auto")


def test_steps_go_on_from_training_and_never_repeat_their_noise():
    assert coin().step(ROWS[0], learn=True)["age"] == 6
    actions = []
    model = impression.fit("environments/bandit", None, QUIET | {"trainer.max_epochs": 0})
    for _ in range(2):
        model.step([0.0], learn=True)
        model.weights()
        actions += [model.step([0.0])["actor"][0] for _ in range(4)]
    assert len(set(actions)) == 8


def test_a_model_steps_in_inference_mode():
    stdp().save("a.ckpt")
    with torch.inference_mode():
        model = impression.load("a.ckpt")
        assert [model.step([1e4], learn=True)["input"].sum() for _ in range(2)] == [1000] * 2


def test_a_rate_that_is_set_by_hand_holds_in_copies_checkpoints_and_resumed_runs():
    model = stdp()
    model.learner.rate = 0.0
    assert copy.deepcopy(model).learner.rate == 0
    model.save("a.ckpt")
    assert impression.load("a.ckpt", {"model.rate": 0.01}).learner.rate == torch.tensor(0.01)
    run("fit", "--ckpt_path=a.ckpt", "--data.timesteps=2000", "--run_dir=run")
    resumed = impression.load("run/last.ckpt")
    assert resumed.timesteps == 2000 and resumed.learner.rate == 0
    np.testing.assert_equal(resumed.weights(), model.weights())


def test_each_trial_gets_fresh_noise_in_encode_and_in_step():
    model, trial = stdp(), np.full((50, 1), 150.0)
    spikes = model.encode([trial] * 30)["input"].reshape(30, 50, -1)
    counts = spikes.sum((1, 2))
    assert 0.4 < counts.var() / counts.mean() < 2  # As for Poisson counts.
    for number in range(2):
        stepped = [model.step(row)["input"] for row in trial]
        np.testing.assert_array_equal(stepped, spikes[number])
        model.reset()


def test_rates_from_a_recording_keep_their_units_and_the_configs_timestep(capsys):
    rates = np.random.default_rng(0).uniform(10, 20, (20_000, 1))
    model = stdp(rates)
    hertz = model.record("input", timesteps=2000)["input"].mean() * 1e4
    assert hertz == pytest.approx(15, rel=0.05) and model.learner.step_ms == 0.1
    np.save("rates.npy", rates)
    recording = "--data=datamodules.recording.Recording", "--data.path=rates.npy"
    run(
        "fit",
        "--config=classic/stdp",
        *recording,
        "--data.timesteps=10",
        "--trainer.limit_val_batches=0",
    )
    assert "pass --data.scaling none" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("config", "step_ms", "warns"),
    [("stdp", 0.1, False), ("stdp", 2, True), ("reward_stdp", 1, False), ("reward_stdp", 10, True)],
)
def test_a_timestep_that_is_too_coarse_gets_a_warning(config, step_ms, warns):
    options = {"data.step_ms": step_ms, "trainer.max_epochs": 0, "model.backend": "torch"}
    notes = impression.fit(f"classic/{config}", None, QUIET | options).parts.notes
    assert any("Lower --data.step_ms" in note for note in notes) == warns
