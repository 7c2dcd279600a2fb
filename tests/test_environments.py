"""Worlds that hear an action: their timing, the shipped ones, and Gymnasium's."""

import signal
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import impression
from datamodules.environment import WorldMoment
from datamodules.environments import CartPole, Gymnasium
from impression import Environment, InputError, Learner, Transition
from impression.classic.actor_critic import ActorCritic
from lightning_app.callbacks.monitors import Monitors
from lightning_app.studies.measuring import scores_of
from tests.forked import Forked, srun
from tests.support import assert_same_weights, events, finish, resume, run, saved

QUIET = {"trainer.enable_progress_bar": False}
UNTRAINED = QUIET | {"trainer.max_epochs": 0, "trainer.limit_val_batches": 0}
SEEN = ["seen", "reward_seen", "ended_seen", "age"]


def fit(config, **options):
    given = {name.replace("__", "."): value for name, value in options.items()}
    return impression.fit(config, None, QUIET | {"trainer.val_check_interval": 1.0} | given)


class Corridor(Environment):
    """Action 1 takes a step, which pays its number. The third step ends the episode."""

    def build(self, world):
        world.add_channels("place")
        world.add_action(choices=2)
        world.add_state("place", 1)

    def step(self, now, state, action):
        place = state["place"] + action
        return Transition({"place": place}, place, place * action, ended=place == 3)


class GymnasiumCorridor(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 3, (1,))
    action_space = gymnasium.spaces.Discrete(2, start=5)

    def reset(self, seed=None, options=None):
        self.place = 0
        return np.zeros(1), {}

    def step(self, action):
        self.place += action - 5
        return np.array([self.place]), self.place * (action - 5), self.place == 3, False, {}


class Hosted(Gymnasium):
    def make(self):
        return GymnasiumCorridor()


class Witness(Learner):
    """It always takes one action, and notes what it is shown."""

    def __init__(self, choice: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.choice = choice

    def build(self, network, channels):
        network.add_population("seen", 1)
        network.add_state("age", 1, start=10.0)

    def respond(self, now, before):
        shown = {"seen": now.stimulus, "reward_seen": now.reward, "ended_seen": now.ended}
        return shown | {"age": before["age"] + 1, "action": 0 * now.stimulus + self.choice}

    def plasticity(self, now, activity):
        return {}


def witness(world, choice, backend="auto", **options):
    config = {"model": {"class_path": Witness}, "data": {"class_path": world}}
    given = {"model.choice": choice, "model.backend": backend, "data.episode_steps": 4}
    return impression.fit(config, None, UNTRAINED | given | {"data.held_out_steps": 22} | options)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("world", [Corridor, Hosted])
def test_an_episode_that_ends_is_told_from_one_that_is_cut_short(world, backend):
    walks, stays = (witness(world, choice, backend) for choice in (1, 0))
    seen = {name: x.ravel().tolist() for name, x in walks.record(SEEN, timesteps=8).items()}
    assert seen["seen"] == seen["reward_seen"] == [0, 1, 2, 3] * 2
    assert seen["ended_seen"] == [0, 0, 0, 1] * 2 and seen["age"] == [11, 12, 13, 14] * 2
    assert scores_of(walks, "val")["return"] == 6 and scores_of(walks, "val")["episode_steps"] == 3
    seen = stays.record(SEEN, timesteps=10)
    assert seen["age"].ravel().tolist() == [11, 12, 13, 14, 15] * 2 and not seen["ended_seen"].any()
    assert scores_of(stays, "val")["episode_steps"] == 4


class Noisy(Environment):
    """It shows its noise, and has a table with no entry for its last place."""

    def build(self, world):
        world.add_channels("draw")
        world.add_action(choices=2)
        world.add_state("place", 1)
        world.add_noise("draw", 1)

    def reset(self, now, state):
        return {"place": torch.zeros_like(state["place"])}, now.noise["draw"]

    def step(self, now, state, action):
        place = torch.tensor([1.0, 2.0])[state["place"].long()]
        return Transition({"place": place}, now.noise["draw"], 0.0, ended=place == 2)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_each_stimulus_has_fresh_noise_and_no_step_is_taken_from_the_last_state(backend):
    assert len(np.unique(witness(Noisy, 1, backend).record("seen", timesteps=9)["seen"])) == 9


def test_one_replicas_reward_cannot_teach_the_others():
    with pytest.raises(InputError, match="only one replica acts"):
        witness(Corridor, 1, **{"model.replicas": 2}).step([0.0], learn=True)


def test_gymnasiums_own_time_limit_is_no_end():
    class Limited(Gymnasium):
        def make(self):
            return gymnasium.wrappers.TimeLimit(GymnasiumCorridor(), 2)

    seen = witness(Limited, 1).record(SEEN, timesteps=6)
    assert seen["seen"].ravel().tolist() == [0, 1, 2] * 2 and not seen["ended_seen"].any()


@pytest.mark.parametrize("choice", [2, 0.5, -1])
def test_an_action_that_is_no_choice_is_an_error(choice):
    with pytest.raises(InputError, match=r"timestep 0.*none of the world's choices"):
        witness(Corridor, choice, "torch").record("seen", timesteps=3)


def test_a_changed_option_of_the_world_is_followed():
    model = witness(Corridor, 0)
    model.record("age", timesteps=5)
    model.stream.episode_steps = 1
    assert model.record("age", timesteps=4)["age"].ravel().tolist() == [11, 12] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stimulus": torch.zeros(1, 2)}, r'"stimulus" the shape \[1, 2\]'),
        ({"state": {"plaice": torch.zeros(1, 1)}}, '"plaice", which is not declared'),
    ],
)
def test_a_slip_in_a_world_is_named(change, message):
    class Wrong(Corridor):
        def step(self, now, state, action):
            return super().step(now, state, action)._replace(**change)

    with pytest.raises(InputError, match=message):
        witness(Wrong, 1)


def test_a_rule_without_an_action_and_an_id_that_would_import_are_refused():
    with pytest.raises(InputError, match='"action" is missing'):
        fit("classic/oja", data=Corridor)
    with pytest.raises(InputError, match="names a module"):
        Gymnasium("os:CartPole-v1")


def test_the_cart_pole_follows_gymnasiums_trajectory():
    ours, theirs, rng = CartPole(), gymnasium.make("CartPole-v1"), np.random.default_rng(0)
    ours.open()
    for seed in range(10):
        observation, ended = theirs.reset(seed=seed)[0], False
        state = dict(zip(ours.channels, torch.tensor(observation).view(4, 1, 1), strict=True))
        while not ended:
            action = int(rng.integers(2))
            observation, reward, ended, *_ = theirs.step(action)
            after = ours.step(WorldMoment({}, 0, 0), state, torch.tensor([[action]]))
            np.testing.assert_allclose(after.stimulus[0], observation, atol=1e-4)
            assert (after.reward, bool(after.ended)) == (reward, ended)
            state = after.state


class Shuffled(ActorCritic):
    """The control: each TD error waits in a pool, and a random earlier one is used in its place."""

    def build(self, network, channels):
        super().build(network, channels)
        network.add_weight("pool", 256, auxiliary=True)
        network.add_noise("slot", 1)

    def plasticity(self, now, activity):
        chosen = torch.arange(256) == (1e4 * now.noise["slot"]).long() % 256
        earlier = (chosen * self.pool).sum(1, keepdim=True)
        changes = super().plasticity(now, activity | {"td_error": earlier})
        return changes | {"pool": chosen * (activity["td_error"] - self.pool)}


def in_gymnasium(model, seed, learn=False):
    world, total = gymnasium.make("CartPole-v1"), 0
    row, reward, ended, cut_short = world.reset(seed=seed)[0], 0.0, False, False
    while True:
        seen = model.step(row, learn, reward=reward, ended=ended, ends_trial=cut_short)
        if ended or cut_short:
            return total
        row, reward, ended, cut_short, _ = world.step(seen["action"])
        total += reward


def test_the_actor_critic_balances_our_pole_and_gymnasiums_and_needs_its_td_error():
    model = fit("classic/actor_critic")
    assert model.history["val/return"][0, 0] < 30 and model.history["val/return"][0, -1] > 450
    model.save("a.ckpt")
    assert np.mean([in_gymnasium(impression.load("a.ckpt"), seed) for seed in range(3)]) > 400
    assert fit("classic/actor_critic", model=Shuffled).history["val/return"][0, -1] < 100


def test_it_learns_through_step_alone():
    model = impression.fit("classic/actor_critic", None, UNTRAINED)
    returns = [in_gymnasium(model, seed, learn=True) for seed in range(120)]
    assert np.mean(returns[-20:]) > 3 * np.mean(returns[:20])


def test_it_learns_a_continuous_task_of_gymnasiums():
    model = fit(
        "environments/gymnasium_pendulum", data__timesteps=30_000, data__held_out_steps=1005
    )
    before, after = model.history["val/return"][0]
    assert before < -900 and after > -500


def test_the_way_to_the_platform_shortens_and_is_lost_when_it_moves():
    model = fit(
        "environments/water_maze",
        data__timesteps=60_000,
        data__moves_at=60_000,
        trainer__val_check_interval=0.5,
    )
    naive, trained, moved = model.history["val/episode_steps"][0]
    assert trained < naive / 3 and moved > 3 * trained


def test_it_follows_the_bandits_reversals():
    model = impression.fit("environments/bandit", None, UNTRAINED)
    seen = model.record(["action", "episode.last_over"], learn=True, timesteps=12_000)
    choices = seen["action"][seen["episode.last_over"] == 0].reshape(6, 1000)[:, 500:].mean(1)
    assert (choices[::2] < 0.25).all() and (choices[1::2] > 0.75).all()


SHORT = [
    "--config=classic/actor_critic",
    "--model.replicas=2",
    "--data.timesteps=3000",
    "--data.chunk_steps=700",
    "--data.held_out_steps=200",
    "--trainer.val_check_interval=1.0",
]


def kill_in_the_third_chunk():
    def die(self, trainer, module, outputs, batch, *_):
        if batch.start > 1000:
            signal.raise_signal(signal.SIGKILL)

    Monitors.on_train_batch_end = die


def test_a_kill_and_a_resume_or_two_devices_give_the_same_weights():
    run("fit", *SHORT, "--run_dir=whole")
    assert {"val/return", "train/return"} <= {*events("whole").Tags()["scalars"]}
    options = *SHORT, "--run_dir=run", "--checkpoint.every_seconds=0"
    finish(Forked("fit", *options, before=kill_in_the_third_chunk), -signal.SIGKILL)
    assert saved("run")["clock"] == 1400
    resume("run", "--data.chunk_steps=333")
    assert_same_weights("run", "whole")
    for task in srun([2], "fit", *SHORT, "--run_dir=two"):
        finish(task)
    assert_same_weights("two", "whole")


def test_a_run_in_gymnasium_ignores_chunks_and_resumes_with_a_new_episode():
    options = (
        "--config=environments/gymnasium_cart_pole",
        *SHORT[1:],
        "--monitor.variables=[critic]",
    )
    run("fit", *options, "--run_dir=whole")
    run("fit", *options, "--run_dir=run", "--data.chunk_steps=333")
    assert_same_weights("run", "whole")
    resume("run", "--trainer.max_epochs=2", "--monitor.variables=[critic, episode.last_steps]")
    model = impression.load(Path("run/last.ckpt"))
    assert len(model.monitored("critic").times) == 6000
    assert model.monitored("episode.last_steps").values[:2].ravel().tolist() == [0, 1]
