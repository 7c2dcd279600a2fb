"""The closed loop beside Gymnasium's bare steps, and how well the actor-critic learns."""

import time
from functools import partial

import gymnasium
import numpy as np

import impression
from benchmarks.harness import Contender, race, report, torch_threads

QUIET = {"trainer.enable_progress_bar": False}
BARE, LOOP, FIT = "Gymnasium's bare steps", "the compiled loop", "a whole fit in Gymnasium"
SEEDS = range(10)


@torch_threads(1)
def run(*cases: str) -> None:
    for name in cases or CASES:
        CASES[name]()


def speed() -> None:
    model = impression.fit("classic/actor_critic", None, QUIET)
    chunk = model.stream.read("train", model.timesteps, 200_000)
    for task, config in ("CartPole-v1", "cart_pole"), ("Pendulum-v1", "pendulum"):
        fit = partial(impression.fit, f"environments/gymnasium_{config}", None, QUIET)
        trained = fit()
        validations = len(trained.history["timesteps"])
        steps = trained.timesteps + validations * trained.stream.length("val")
        contenders = {BARE: Contender(_bare_steps(task), 20_000), FIT: Contender(fit, steps)}
        ratios = [(BARE, FIT)]
        if config == "cart_pole":
            contenders[LOOP] = Contender(partial(model.engine.learn, chunk), chunk.steps)
            ratios.append((LOOP, BARE))
        report(f"The actor-critic on {task}", race(contenders), ratios)
        before, *_, after = trained.history["val/return"][0]
        print(f"  Its return goes from {before:.0f} to {after:.0f}.")


def _bare_steps(task: str) -> partial[None]:
    """Random actions, which are drawn beforehand."""
    world = gymnasium.make(task)
    world.reset(seed=0)
    world.action_space.seed(0)
    return partial(_take, world, [world.action_space.sample() for _ in range(20_000)])


def _take(world: gymnasium.Env, actions: list[object]) -> None:
    for action in actions:
        _, _, terminated, truncated, _ = world.step(action)
        if terminated or truncated:
            world.reset()


def learning() -> None:
    """Each seed's return in our cart-pole, and then in Gymnasium's with no more training."""
    print("\nThe actor-critic, by seed: seconds, our return, and Gymnasium's over 5 episodes")
    for seed in SEEDS:
        began = time.perf_counter()
        model = impression.fit("classic/actor_critic", None, QUIET | {"seed_everything": seed})
        took, ours = time.perf_counter() - began, model.history["val/return"][0, -1]
        theirs = np.mean([_episode(model, episode) for episode in range(5)])
        print(f"  {seed:2} {took:6.1f} {ours:6.0f} {theirs:6.0f}")


def _episode(model: impression.Model, seed: int) -> float:
    world, total, is_over = gymnasium.make("CartPole-v1"), 0.0, False
    row = world.reset(seed=seed)[0]
    model.reset()
    while not is_over:
        row, reward, terminated, truncated, _ = world.step(model.step(row)["action"])
        total, is_over = total + float(reward), terminated or truncated
    return total


CASES = {"speed": speed, "learning": learning}
