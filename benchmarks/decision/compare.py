"""Our two decision learners, against what a user would write instead."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from benchmarks.decision import eager, scan
from benchmarks.decision.problem import Problem, Weights
from benchmarks.harness import COMPILED, EAGER, FUSED, RIVALS, SCAN, Contender, race, report
from datamodules.dots import RandomDots
from impression_native.noise import Noise
from lit_models.decision import RFLO, Backpropagation
from lit_models.decision.module import DecisionCircuit

STEPS, EAGER_STEPS, CHECKED_TRIALS = 100_000, 6_000, 10


def run() -> None:
    """The shipped configs, but with every trial of the mean length, so that JAX need not pad."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)

    learner: DecisionCircuit = Backpropagation(backend="numba")
    stream = RandomDots(shortest=273, longest=273)
    contenders = _contenders(
        "kernel", learner, stream, "integral", eager.backpropagation, scan.backpropagation
    )
    ratios = [("kernel", rival) for rival in RIVALS]
    report("Backpropagation, 30-60, trials of 273 timesteps", race(contenders), ratios)

    learner = RFLO(
        architecture="single",
        rate=1e-3,
        noise=0.6,
        bound=1.0,
        recurrent_gain=0.9,
        input_sd=1.0,
        readout_sd=1 / 60,
        backend="numba",
    )
    stream = RandomDots(variance=0.1, shortest=30, longest=30)
    contenders = _contenders(COMPILED, learner, stream, "direction", eager.rflo, scan.rflo)
    ratios = [(COMPILED, rival) for rival in RIVALS]
    report("RFLO, 60, trials of 30 timesteps", race(contenders), ratios)
    torch.set_num_threads(threads)


def _contenders(
    label: str,
    learner: DecisionCircuit,
    stream: RandomDots,
    target: str,
    in_torch: Callable[[Problem], Weights],
    in_jax: Callable[[Problem, bool], Callable[[], Weights]],
) -> dict[str, Contender]:
    def rivals(problem: Problem) -> dict[str, Contender]:
        short, steps = problem.first(EAGER_STEPS // length), problem.evidence.size
        return {
            EAGER: Contender(partial(in_torch, short), short.evidence.size),
            SCAN: Contender(in_jax(problem, False), steps),
            FUSED: Contender(in_jax(problem, True), steps),
        }

    stream.open()
    learner.prepare(len(stream.channels))
    length = stream.longest
    chunk = stream.read("train", 0, STEPS // length * length)
    problem = Problem(
        start=_weights(learner.weights),
        exists=_weights(learner.connections),
        rate=float(learner.rate),
        noise=learner.noise,
        evidence=chunk.stimulus.numpy().reshape(-1, length),
        target=chunk.targets[target].numpy().reshape(-1, length),
    )

    # A race means something only if all compute the same weights from the same noise.
    checked = chunk.part(0, CHECKED_TRIALS * length)
    learner.engine.learn(checked)
    noise = Noise(learner.engine.seed, 0, "train").normal(0, checked.steps, learner.neurons)
    given = problem.first(CHECKED_TRIALS)._replace(draws=noise.reshape(CHECKED_TRIALS, length, -1))
    for name, rival in rivals(given).items():
        for ours, theirs in zip(_weights(learner.weights), cast(Weights, rival.run()), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-6, err_msg=name)

    return {label: Contender(lambda: learner.engine.learn(chunk), chunk.steps)} | rivals(problem)


def _weights(tensors: Mapping[str, Tensor]) -> Weights:
    return Weights(*(tensors[name].squeeze().numpy().copy() for name in Weights._fields))
