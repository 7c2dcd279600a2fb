"""The published rule as a `jax.lax.scan` over the gate's cycle, tuned for the CPU."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.compiling import compiled, noise_key, scan
from benchmarks.impression.problem import Problem

CYCLE = 4  # two inference steps, then two generative ones
MAX_BLOCK_CYCLES = 1000  # noise is drawn a block at a time, so that it stays in cache


class Weights(NamedTuple):
    """The scan's carry. No activity is in it: every cycle starts afresh from the stimulus."""

    basal: list[Array]
    apical: list[Array]  # transposed to the basal shape, whose longer rows vectorise better
    basal_bias: dict[int, Array]
    apical_bias: dict[int, Array]
    leak: Array


def prepare(
    problem: Problem, noise: np.ndarray | None = None, *, fused: bool = False
) -> Callable[[], Problem]:
    """Compile and warm up, and return a function that trains from the problem's starting weights.

    `noise` is standard normal, [timesteps, sum of sizes], and replaces the random draws.
    """
    cycles = len(problem.stimulus) // CYCLE
    block_cycles = max(n for n in range(1, MAX_BLOCK_CYCLES + 1) if cycles % n == 0)

    def in_blocks(series: np.ndarray) -> Array:
        return jnp.asarray(series.reshape(-1, block_cycles, CYCLE, series.shape[1]), jnp.float32)

    apical = [weights.T for weights in problem.apical]
    start = Weights(problem.basal, apical, problem.basal_bias, problem.apical_bias, problem.leak)
    draws = None if noise is None else in_blocks(noise)
    train = compiled(
        partial(_train, problem, fused), start, in_blocks(problem.stimulus), draws, noise_key()
    )

    def run() -> Problem:
        learned = train()
        apical = [weights.T for weights in learned.apical]
        return replace(problem, **learned._replace(apical=apical)._asdict())

    return run


def _train(
    problem: Problem, fused: bool, start: Weights, stimulus: Array, noise: Array | None, key: Array
) -> Weights:
    def block(weights: Weights, inputs: tuple[Array, Array | None, Array]) -> tuple[Weights, None]:
        stimulus, noise, key = inputs
        if noise is None:
            noise = jax.random.normal(key, (len(stimulus), CYCLE, sum(problem.sizes)), jnp.float32)
        return scan(partial(_cycle, problem), weights, (stimulus, noise), fused=fused)

    return jax.lax.scan(block, start, (stimulus, noise, jax.random.split(key, len(stimulus))))[0]


def _cycle(problem: Problem, weights: Weights, inputs: tuple[Array, Array]) -> tuple[Weights, None]:
    """Four timesteps. A phase never trains the pathway that drives it, so activity comes first."""
    stimulus, noise = inputs
    basal, apical = list(weights.basal), list(weights.apical)
    basal_bias, apical_bias = dict(weights.basal_bias), dict(weights.apical_bias)
    top = len(basal)
    draws = [jnp.split(step_noise, np.cumsum(problem.sizes[:-1])) for step_noise in noise]

    def infer(step: int) -> list[Array]:
        activity = [stimulus[step] + problem.noise * draws[step][0]]
        for layer in range(top):
            mean = jnp.tanh(basal[layer] @ activity[-1] + basal_bias.get(layer + 1, 0))
            activity.append(mean + problem.noise * draws[step][layer + 1])
        return activity

    def generate(step: int, previous_top: Array) -> list[Array]:
        activity = [leak * previous_top + problem.top_noise * draws[step][top]]
        for layer in reversed(range(top)):
            drive = activity[0] @ apical[layer] + apical_bias.get(layer, 0)
            mean = jnp.tanh(drive) if layer > 0 else drive
            activity.insert(0, mean + problem.noise * draws[step][layer])
        return activity

    def updates(
        drives: list[Array],
        bias: Array | None,
        sources: tuple[Array, Array],
        targets: tuple[Array, Array],
        linear: bool,
    ) -> tuple[Array, Array]:
        """The postsynaptic factors of a phase's two updates, the rate included.

        `drives` are the sources times the weights that the phase started with.
        """

        def factor(total: Array, target: Array) -> Array:
            if linear:
                return problem.rate * (target - total)
            mean = jnp.tanh(total)
            return problem.rate * (target - mean) * (1 - mean * mean)

        offset = 0 if bias is None else bias
        early = factor(drives[0] + offset, targets[0])
        # The second step sees the first one's update through (W + e xᵀ) y = W y + e (x·y),
        # so each matrix is written once a phase instead of twice.
        overlap = sources[0] @ sources[1] + (0 if bias is None else 1)
        return early, factor(drives[1] + offset + early * overlap, targets[1])

    first, second = infer(0), infer(1)
    for layer in range(top):
        below, above = (first[layer], second[layer]), (first[layer + 1], second[layer + 1])
        drives = [source @ apical[layer] for source in above]
        early, late = updates(drives, apical_bias.get(layer), above, below, linear=layer == 0)
        apical[layer] = apical[layer] + jnp.outer(above[0], early) + jnp.outer(above[1], late)
        if layer in apical_bias:
            apical_bias[layer] += early + late
    # The leak rests on the first inference step.
    leak = weights.leak + problem.rate * (second[top] - weights.leak * first[top]) * first[top]

    third = generate(2, second[top])
    fourth = generate(3, third[top])
    for layer in range(top):
        below, above = (third[layer], fourth[layer]), (third[layer + 1], fourth[layer + 1])
        drives = [basal[layer] @ source for source in below]
        early, late = updates(drives, basal_bias.get(layer + 1), below, above, linear=False)
        basal[layer] = basal[layer] + jnp.outer(early, below[0]) + jnp.outer(late, below[1])
        if layer + 1 in basal_bias:
            basal_bias[layer + 1] += early + late

    return Weights(basal, apical, basal_bias, apical_bias, leak), None
