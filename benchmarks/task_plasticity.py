"""The stochastic recurrent network. Unlike our learner, its rivals do not compensate rounding."""

from collections.abc import Iterable

import jax.numpy as jnp
import torch
from jax import Array
from torch import Tensor

from benchmarks.rivals import Rule, State, compare
from datamodules.angle import DriftingAngle
from lit_models.task_plasticity import TaskPlasticity

RATE, MEAN_RATE, DT, NOISE, SHARPNESS = 1e-4, 0.0015, 0.01, 0.02, 30.0
DECAYS = {"recurrent": 8e-4, "input": 4.8e-3, "bias": 4.8e-3}


def run() -> None:
    learner = TaskPlasticity(rate=RATE, readout_rate=RATE, settling_steps=0, backend="numba")
    learner.prepare(12)
    chunk = DriftingAngle().read("train", 0, 200_000)
    learned = [*DECAYS, "readout"]
    rule = Rule(eager, step, [*learned, *(f"{name}_mean" for name in DECAYS), "network"], learned)
    series = [chunk.stimulus, chunk.targets["position"]]
    compare("Task-dependent plasticity, 12-40", learner, chunk, series, rule)


def eager(state: State, rows: Iterable[tuple[Tensor, ...]]) -> None:
    """The three kinds of weight are one matrix."""
    weights, means = (torch.hstack([state[k + end] for k in DECAYS]) for end in ("", "_mean"))
    sizes = [state[name].shape[1] for name in DECAYS]
    decays = -RATE * torch.tensor(list(DECAYS.values())).repeat_interleave(torch.tensor(sizes))
    readout, pre = state["readout"], torch.cat([state["network"], torch.ones(sum(sizes[1:]))])
    rates, seen, _ = pre.split(sizes)
    for stimulus, position, draws in rows:
        seen.copy_(stimulus)
        held = rates.clamp(min=0.001)
        inverse = held.add((held * -SHARPNESS).expm1_().neg_().log_(), alpha=1 / SHARPNESS)
        rates.add_(inverse.addmv_(weights, pre, beta=-1), alpha=DT)
        rates.add_(draws, alpha=NOISE).clamp_(0.001, 100)
        error = position.addmv(readout, rates, alpha=-1)
        surplus = means.addr(rates, pre, beta=-1)
        means.add_(surplus, alpha=MEAN_RATE)
        signal = -RATE * (1 - MEAN_RATE) * error.dot(error).item()
        weights.addcmul_(weights, decays).add_(surplus, alpha=signal)
        readout.addr_(error, rates, beta=1 - RATE * DECAYS["recurrent"], alpha=2 * RATE)
    state.update(zip(DECAYS, weights.split(sizes, 1), strict=True))


def step(state: State, row: tuple[Array, ...]) -> State:
    (stimulus, position, draws), earlier = row, state["network"]
    held = jnp.maximum(earlier, 0.001)
    inverse = held + jnp.log(-jnp.expm1(-SHARPNESS * held)) / SHARPNESS
    current = earlier @ state["recurrent"] + stimulus @ state["input"] + state["bias"][0]
    rates = jnp.clip(earlier + DT * (current - inverse) + NOISE * draws, 0.001, 100)
    error = position - rates @ state["readout"]
    gradient = 2 * jnp.outer(rates, error) - DECAYS["recurrent"] * state["readout"]
    after = {"network": rates, "readout": state["readout"] + RATE * gradient}
    for (name, decay), pre in zip(DECAYS.items(), (rates, stimulus, jnp.ones(1)), strict=True):
        coactivity, mean = jnp.outer(pre, rates), state[f"{name}_mean"]
        after[f"{name}_mean"] = mean = mean + MEAN_RATE * (coactivity - mean)
        change = -(error @ error) * (coactivity - mean) - decay * state[name]
        after[name] = state[name] + RATE * change
    return after
