"""A race between a compiled rule and its timestep in a PyTorch loop and in `jax.lax.scan`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from torch import Tensor

from benchmarks.compiling import compiled, noise_key, scan
from benchmarks.harness import (
    COMPILED,
    EAGER,
    FUSED,
    RIVALS,
    SCAN,
    Contender,
    check_alike,
    race,
    report,
)
from datamodules.chunk import Chunk
from impression_native.noise import Noise
from lit_models.learner import Learner

_BLOCK, _EAGER_STEPS = 500, 5_000  # Noise is drawn a block at a time, so that it stays in cache.
State = dict[str, Any]


class Rule(NamedTuple):
    """The state is a replica's weights and activity. A row is each series' values, then noise."""

    eager: Callable[[State, Iterable[tuple[Tensor, ...]]], None]
    """Changes the state in place."""
    step: Callable[[State, tuple[jax.Array, ...]], State]
    """Takes and returns the state with each matrix as [pre, post], which XLA multiplies faster."""
    state: Sequence[str]
    checked: Sequence[str]
    """The weights that all contenders must learn alike."""


class _Draws(NamedTuple):
    width: int
    uniform: bool


def compare(title: str, learner: Learner, chunk: Chunk, series: list[Tensor], rule: Rule) -> None:
    threads, noise = (
        torch.get_num_threads(),
        _Draws(sum(learner.blueprint.noisy.values()), learner.uniform_noise),
    )
    torch.set_num_threads(1)
    start = {k: (learner.weights | learner.engine.state)[k][0].numpy().copy() for k in rule.state}

    def rivals(steps: int, draws: np.ndarray | None) -> dict[str, Contender]:
        few = min(steps, _EAGER_STEPS)
        eager = partial(_in_torch, rule, start, [s[:few] for s in series], noise, draws)
        scans = partial(_in_jax, rule, start, [s[:steps].numpy() for s in series], noise, draws)
        return {
            EAGER: Contender(eager, few),
            SCAN: Contender(scans(fused=False), steps),
            FUSED: Contender(scans(fused=True), steps),
        }

    learner.engine.learn(chunk.part(0, _BLOCK))
    draw = Noise.uniform if noise.uniform else Noise.normal
    draws = draw(Noise(learner.engine.seed, 0, "train"), chunk.start, _BLOCK, noise.width)
    for name, rival in rivals(_BLOCK, draws).items():
        theirs: Any = rival.run()
        for key in rule.checked:
            ours = learner.weights[key][0].numpy()
            check_alike(f"{key} in {name}", start[key], ours, theirs[key])

    learning = Contender(lambda: learner.engine.learn(chunk), chunk.steps)
    times = race({COMPILED: learning} | rivals(chunk.steps, None))
    report(title, times, [(COMPILED, rival) for rival in RIVALS])
    torch.set_num_threads(threads)


@torch.inference_mode()
def _in_torch(
    rule: Rule, start: State, series: list[Tensor], kind: _Draws, draws: np.ndarray | None
) -> State:
    state = {name: torch.tensor(values) for name, values in start.items()}
    draw = torch.rand if kind.uniform else torch.randn
    noise = draw(len(series[0]), kind.width) if draws is None else torch.tensor(draws)
    rule.eager(state, zip(*series, noise, strict=True))
    return {name: values.numpy() for name, values in state.items()}


def _in_jax(
    rule: Rule,
    start: State,
    series: list[np.ndarray],
    kind: _Draws,
    draws: np.ndarray | None,
    fused: bool,
) -> Callable[[], State]:
    def block(state: State, inputs: tuple[Any, ...]) -> tuple[State, None]:
        *rows, noise, key = inputs
        draw = jax.random.uniform if kind.uniform else jax.random.normal
        noise = draw(key, (_BLOCK, kind.width)) if noise is None else noise
        return scan(lambda s, row: (rule.step(s, row), None), state, (*rows, noise), fused=fused)

    def transposed(state: State) -> State:
        return {name: values.T for name, values in state.items()}

    blocks = [s if s is None else s.reshape(-1, _BLOCK, s.shape[1]) for s in (*series, draws)]
    keys = jax.random.split(noise_key(), len(series[0]) // _BLOCK)
    train = compiled(partial(jax.lax.scan, block), transposed(start), (*blocks, keys))
    return lambda: transposed(train()[0])
