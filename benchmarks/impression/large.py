"""A network whose weights outgrow the fast caches, where PyTorch's overhead no longer counts."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import (
    COMPILED,
    Contender,
    check_alike,
    empty_cache,
    race,
    report,
    torch_threads,
)
from benchmarks.impression import eager
from benchmarks.impression.problem import problem_of
from datamodules.chunk import Chunk
from datamodules.synthetic import LatentProcess
from impression_native.noise import Noise
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression

CHANNELS, LATENTS, STEPS = 1_000, (1_000, 200), 2_000
RATE = 1e-4  # An update grows with the size of the layer below.


def run() -> None:
    learner, chunk = _untrained()
    problem = problem_of(learner, chunk.stimulus.numpy())
    learner.engine.learn(chunk)
    noise = Noise(learner.engine.seed, 0, "train").normal(0, STEPS, sum(problem.sizes))
    results = problem, problem_of(learner, problem.stimulus), eager.prepare(problem, noise)()
    for weights in zip(*([*p.basal, *p.apical] for p in results), strict=True):
        check_alike("eager PyTorch", *weights)

    train = eager.prepare(problem)
    rivals = {
        "eager PyTorch, 1 thread": Contender(torch_threads(1)(train), STEPS),
        "eager PyTorch, 2 threads": Contender(torch_threads(2)(train), STEPS),
    }
    with torch_threads(1):  # As in a `fit`.
        times = race({COMPILED: Contender(lambda: learner.engine.learn(chunk), STEPS)} | rivals)
    title = "Impression learning, " + "-".join(f"{size:,}" for size in problem.sizes)
    report(title, times, [(COMPILED, rival) for rival in rivals])
    # A new process, since this one holds what it has compiled.
    with empty_cache(), ProcessPoolExecutor(1, get_context("spawn")) as process:
        seconds = process.submit(_seconds_compiling).result()
    print(f"  with an empty cache, the first `learn` compiles for {seconds:.2f} s")


def _untrained() -> tuple[Impression, Chunk]:
    stream, learner = LatentProcess(CHANNELS), Impression(LATENTS, RATE, backend="numba")
    stream.open()
    learner.prepare(CHANNELS)
    return learner, PhaseGating().mark(stream.read("train", 0, STEPS), learner)


def _seconds_compiling() -> float:
    """How much longer the first call takes than the second."""
    learner, chunk = _untrained()
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        learner.engine.learn(chunk.part(0, 100))
        seconds.append(time.perf_counter() - began)
    return seconds[0] - seconds[1]
