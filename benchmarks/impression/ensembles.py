"""What more replicas cost."""

from benchmarks.harness import COMPILED, Contender, race, report
from datamodules.synthetic import LatentProcess
from lightning_app.callbacks.phase_gating import PhaseGating
from lit_models.impression import Impression


def run() -> None:
    for backend, many, steps, repeats in ("numba", 8, 40_000, 25), ("torch", 20, 2_000, 3):
        label = COMPILED if backend == "numba" else backend
        one, several = f"{label}, 1 replica", f"{label}, {many} replicas"
        counts = {one: 1, several: many}
        times = race({name: _contender(backend, n, steps, repeats) for name, n in counts.items()})
        report("Ensembles at 100-20, per replica", times, [(several, one)])
        print(f"  {many} replicas cost {many * times[several] / times[one]:.2f} times one")


def _contender(backend: str, replicas: int, steps: int, repeats: int) -> Contender:
    stream, learner = LatentProcess(), Impression(replicas=replicas, backend=backend)
    stream.open()
    learner.prepare(len(stream.channels))
    chunk = PhaseGating().mark(stream.read("train", 0, steps), learner)
    learner.engine.learn(chunk)
    return Contender(
        lambda: [learner.engine.learn(chunk) for _ in range(repeats)], repeats * steps * replicas
    )
