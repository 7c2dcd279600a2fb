"""The replicas of a network: how many there are, which are here, and the threads that run them."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Ensemble:
    total: int
    local: range
    """The numbers of the replicas that this process holds."""
    threads: int = field(default_factory=usable_cores)

    def on_threads(self, work: Callable[[int], Result]) -> list[Result]:
        """`work(row)` for each local replica."""
        rows = range(len(self.local))
        if min(len(rows), self.threads) == 1:
            return [work(row) for row in rows]
        return list(_pool(self.threads, os.getpid()).map(work, rows))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked process inherits no threads."""
    return ThreadPoolExecutor(threads)
