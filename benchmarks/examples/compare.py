"""The example rules as they are written, compiled and not."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.examples import brian
from benchmarks.harness import COMPILED, Contender, check_alike, race, report, torch_threads
from datamodules.chunk import Chunk
from datamodules.synthetic import LatentProcess
from examples.oja import Oja
from examples.predictive_coding import PredictiveCoding
from lit_models import Learner

CHANNELS, STEPS, TORCH_STEPS, CHECKED_STEPS = 100, 40_000, 2_000, 500
REPEATS = 10  # One compiled chunk is too short to time.
RATE = 1e-4
TORCH, BRIAN, UNTIMED = "backend torch", "Brian 2, C++ standalone", "Brian 2, timer patched out"


@torch_threads(1)
def run() -> None:
    stream = LatentProcess(CHANNELS)
    stream.open()
    chunk = stream.read("train", 0, STEPS)
    _oja(chunk)
    contenders = _backends(partial(PredictiveCoding, neurons=20, rate=RATE), chunk)
    report(f"Predictive coding, {CHANNELS}-20", race(contenders), [(COMPILED, TORCH)])


def _oja(chunk: Chunk) -> None:
    title, rule = f"Oja's rule, {CHANNELS} inputs", partial(Oja, rate=RATE)
    contenders = _backends(rule, chunk)
    if reason := brian.missing():
        report(title, race(contenders), [(COMPILED, TORCH)])
        print(f"  Brian 2 was left out: {reason}")
        return
    # The weights forget their start as they converge, so the check takes a short run.
    start, learned = _learned(_prepared(rule, "numba"), chunk.part(0, CHECKED_STEPS))
    given = {"weight": start["weight"][0], "rate": np.array(RATE)}
    with brian.built("oja", chunk.stimulus[:CHECKED_STEPS].numpy(), given) as short:
        check_alike(BRIAN, start["weight"], learned["weight"], short.learned["weight"])
    build = partial(brian.built, "oja", chunk.stimulus.numpy(), given)
    with build() as shipped, build("--untimed") as untimed:
        for name, simulation in (BRIAN, shipped), (UNTIMED, untimed):
            contenders[name] = Contender(simulation.run, chunk.steps, times_itself=True)
        report(title, race(contenders), [(COMPILED, rival) for rival in (TORCH, BRIAN, UNTIMED)])


def _backends(rule: Callable[..., Learner], chunk: Chunk) -> dict[str, Contender]:
    compiled, plain = _prepared(rule, "numba"), _prepared(rule, "torch")
    start, ours = _learned(compiled, chunk.part(0, CHECKED_STEPS))
    _, theirs = _learned(plain, chunk.part(0, CHECKED_STEPS))
    for name in start:
        check_alike(f"{name} in {TORCH}", start[name], ours[name], theirs[name])
    short = chunk.part(0, TORCH_STEPS)
    return {
        COMPILED: Contender(
            lambda: [compiled.engine.learn(chunk) for _ in range(REPEATS)], REPEATS * chunk.steps
        ),
        TORCH: Contender(lambda: plain.engine.learn(short), short.steps),
    }


def _prepared(rule: Callable[..., Learner], backend: str) -> Learner:
    learner = rule(backend=backend)
    learner.prepare(CHANNELS)
    return learner


def _learned(learner: Learner, chunk: Chunk) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The weights before the chunk and after it."""
    start = {name: weight[0].numpy().copy() for name, weight in learner.weights.items()}
    learner.engine.learn(chunk)
    return start, {name: weight[0].numpy().copy() for name, weight in learner.weights.items()}
