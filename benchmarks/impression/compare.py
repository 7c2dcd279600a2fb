"""Our compiled rule and our whole `fit`, against what a user would write instead."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.harness import COMPILED, Contender, race, report, whole_fit
from benchmarks.impression import eager, scan
from benchmarks.impression.problem import Problem, problem_of
from datamodules.synthetic import LatentProcess
from impression_native.noise import Noise
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression

STEPS, EAGER_STEPS, CHECKED_STEPS = 100_000, 10_000, 400
RIVALS: dict[str, Callable[..., Callable[[], Problem]]] = {
    "eager PyTorch": eager.prepare,
    "JAX scan": scan.prepare,
    "JAX scan, fused": partial(scan.prepare, fused=True),
}
RATIOS = [
    (COMPILED, "JAX scan"),
    (COMPILED, "JAX scan, fused"),
    ("fit, 20M steps", "eager PyTorch"),
    ("fit, 2M steps", "eager PyTorch"),
]


def run(*cases: str) -> None:
    """The case `rule` leaves out the whole fits, which take most of the time."""
    for sizes in (100, 20), (128, 100, 40):
        contenders = _contenders(*sizes, with_fits="rule" not in cases)
        ratios = [pair for pair in RATIOS if pair[0] in contenders]
        report("Impression learning, " + "-".join(map(str, sizes)), race(contenders), ratios)


def _contenders(channels: int, *latents: int, with_fits: bool) -> dict[str, Contender]:
    stream, learner = LatentProcess(channels), Impression(latents, backend="numba")
    stream.open()
    learner.prepare(channels)
    chunk = PhaseGating().mark(stream.read("train", 0, STEPS), learner)
    problem = problem_of(learner, chunk.stimulus.numpy())

    learner.engine.learn(chunk.part(0, CHECKED_STEPS))
    _check_rivals(replace(problem, stimulus=problem.stimulus[:CHECKED_STEPS]), learner)

    contenders = {COMPILED: Contender(lambda: learner.engine.learn(chunk), STEPS)}
    for name, prepare in RIVALS.items():
        steps = EAGER_STEPS if prepare is eager.prepare else STEPS
        contenders[name] = Contender(
            prepare(replace(problem, stimulus=problem.stimulus[:steps])), steps
        )
    options = "--config=impression/synthetic", "--model.biases=middle"
    sizes = f"--data.channels={channels}", f"--model.latents={list(latents)}"
    return contenders | {
        f"fit, {m}M steps": whole_fit(m * 10**6, *options, *sizes) for m in (2, 20) if with_fits
    }


def _check_rivals(problem: Problem, trained: Impression) -> None:
    """A race means something only if all compute the same weights from the same noise."""
    noise = Noise(trained.engine.seed, 0, "train").normal(0, CHECKED_STEPS, sum(problem.sizes))
    ours = problem_of(trained, problem.stimulus)
    for prepare in RIVALS.values():
        theirs = prepare(problem, noise)()
        for mine, other in zip(
            *([*p.basal, *p.apical, p.leak] for p in (ours, theirs)), strict=True
        ):
            np.testing.assert_allclose(mine, other, atol=2e-6)
