"""The spiking network on bars, with plasticity in every timestep."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import torch
from jax import Array, nn
from torch import Tensor

from benchmarks.rivals import Rule, State, compare
from datamodules.bars import Bars
from lit_models.balance import Balance

RATE, RECURRENT_RATE, THRESHOLD_RATE, CHANCE = 5e-5, 1e-4, 1e-2, 0.015
ANNEALING, FINAL, DECAY = 1.4e-7, 0.1, math.exp(-0.1)


def run() -> None:
    for scheme in "analytic", "somatic":
        learner = Balance(scheme, backend="numba")  # type: ignore[arg-type]
        learner.prepare(64)
        chunk = Bars().read("train", 0, 200_000)
        learned = ["feedforward", "decoder", *["recurrent"] * (scheme == "somatic")]
        rule = Rule(eager, step, [*learned, "threshold", "stochasticity", "neurons"], learned)
        compare(f"Balance on bars, 64-16, {scheme}", learner, chunk, [chunk.stimulus], rule)


def eager(state: State, rows: Iterable[tuple[Tensor, ...]]) -> None:
    feedforward, decoder, recurrent = map(state.get, ("feedforward", "decoder", "recurrent"))
    traces, threshold, stochasticity = (
        state["neurons"],
        state["threshold"],
        float(state["stochasticity"]),
    )
    assert feedforward is not None and decoder is not None
    for stimulus, draws in rows:
        error = stimulus.addmv(decoder, traces, alpha=-1)
        if recurrent is None:
            potential, own = feedforward @ error, torch.linalg.vecdot(feedforward, decoder.T).neg_()
        else:
            potential, own = (
                (feedforward @ stimulus).addmv_(recurrent, traces),
                recurrent.diagonal(),
            )
        spikes = (
            draws < potential.add(own, alpha=0.25).sub_(threshold).div_(stochasticity).sigmoid_()
        )
        threshold.add_(spikes, alpha=THRESHOLD_RATE).sub_(THRESHOLD_RATE * CHANCE)
        stochasticity += ANNEALING * (FINAL - stochasticity)
        decoder.addr_(error, traces, alpha=RATE)
        if recurrent is None:
            feedforward.addr_(traces, error, alpha=RATE)
        else:
            feedforward.addcmul_(feedforward, traces.square()[:, None], value=-RATE)
            feedforward.addr_(traces, stimulus, alpha=RATE)
            recurrent.addr_(potential, traces, alpha=-RECURRENT_RATE)
        torch.threshold_(traces.mul_(DECAY), 2.0**-24, 0).add_(spikes)


def step(state: State, row: tuple[Array, ...]) -> State:
    (stimulus, draws), traces, feedforward = row, state["neurons"], state["feedforward"]
    error, after = stimulus - traces @ state["decoder"], {}
    if "recurrent" in state:
        potential = stimulus @ feedforward + traces @ state["recurrent"]
        own, change = state["recurrent"].diagonal(), stimulus[:, None] - feedforward * traces
        after["recurrent"] = state["recurrent"] - RECURRENT_RATE * jnp.outer(traces, potential)
    else:
        potential, change = error @ feedforward, error[:, None]
        own = -(feedforward * state["decoder"].T).sum(0)
    spikes = draws < nn.sigmoid((potential + own / 4 - state["threshold"]) / state["stochasticity"])
    return after | {
        "feedforward": feedforward + RATE * change * traces,
        "decoder": state["decoder"] + RATE * jnp.outer(traces, error),
        "threshold": state["threshold"] + THRESHOLD_RATE * (spikes - CHANCE),
        "stochasticity": state["stochasticity"] + ANNEALING * (FINAL - state["stochasticity"]),
        "neurons": jnp.where(traces * DECAY > 2.0**-24, traces * DECAY, 0) + spikes,
    }
