"""Timing contenders against each other, in one run."""

import contextlib
import io
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from lightning_app.cli import main

ROUNDS = 3
COMPILED = "compiled"
EAGER, SCAN, FUSED = RIVALS = "eager PyTorch", "JAX scan", "JAX scan, fused"


class Contender(NamedTuple):
    run: Callable[[], Any]
    timesteps: int
    """In one call of `run`, summed over replicas."""
    times_itself: bool = False
    """Whether `run` returns the seconds that count, because it does more than simulate."""


def race(contenders: dict[str, Contender]) -> dict[str, float]:
    """Median µs per timestep. The contenders take turns, so a busy moment hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            began = time.perf_counter()
            result = contender.run()
            seconds = result if contender.times_itself else time.perf_counter() - began
            times[name].append(seconds / contender.timesteps * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}


def report(title: str, times: dict[str, float], ratios: list[tuple[str, str]]) -> None:
    print(f"\n{title}")
    for name, microseconds in times.items():
        print(f"  {name:<28} {microseconds:9.3f} µs per timestep")
    for ours, theirs in ratios:
        print(f"  {ours} is {times[theirs] / times[ours]:.2f} times as fast as {theirs}")


def check_alike(name: str, start: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> None:
    """A race means something only if all learn the same weights from the same start."""
    apart, moved = np.linalg.norm(ours - theirs), np.linalg.norm(ours - start)
    assert apart < 0.01 * moved, f"{name} differs by {apart}, after a change of {moved}"


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """Processes that start within this find nothing compiled, as after an install."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, IMPRESSION_CACHE=folder, NUMBA_CACHE_DIR=folder),
    ):
        yield


def whole_fit(timesteps: int, *arguments: str) -> Contender:
    """The `fit` command, from reading the config to the summary. Only imports are left out."""

    def fit(length: int) -> None:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            main(["fit", *arguments, f"--data.timesteps={length}", f"--run_dir={folder}"])

    fit(100)
    return Contender(lambda: fit(timesteps), timesteps)
