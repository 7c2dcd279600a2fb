"""Timing contenders against each other, in one run."""

import contextlib
import io
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

from lightning_app.cli import main

ROUNDS = 3
EAGER, SCAN, FUSED = RIVALS = "eager PyTorch", "JAX scan", "JAX scan, fused"


class Contender(NamedTuple):
    run: Callable[[], object]
    timesteps: int
    """In one call of `run`, summed over replicas."""


def race(contenders: dict[str, Contender]) -> dict[str, float]:
    """Median µs per timestep. The contenders take turns, so a busy moment hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            began = time.perf_counter()
            contender.run()
            times[name].append((time.perf_counter() - began) / contender.timesteps * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}


def report(title: str, times: dict[str, float], ratios: list[tuple[str, str]]) -> None:
    print(f"\n{title}")
    for name, microseconds in times.items():
        print(f"  {name:<28} {microseconds:9.3f} µs per timestep")
    for ours, theirs in ratios:
        print(f"  {ours} is {times[theirs] / times[ours]:.2f} times as fast as {theirs}")


def whole_fit(timesteps: int, *arguments: str) -> Contender:
    """The `fit` command, from reading the config to the summary. Only imports are left out."""

    def fit(length: int) -> None:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            main(["fit", *arguments, f"--data.timesteps={length}", f"--run_dir={folder}"])

    fit(100)
    return Contender(lambda: fit(timesteps), timesteps)
