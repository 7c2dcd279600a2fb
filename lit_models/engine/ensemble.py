"""The replicas of a network: how many there are, how they differ, and where they run."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from datamodules.errors import InputError

Value = TypeVar("Value")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def value_for(replica: int, value: Value | Sequence[Value]) -> Value:
    """Replicas take the values of a list in turn, so more replicas are more seeds of each."""
    return value[replica % len(value)] if isinstance(value, Sequence) else value


@dataclass
class Ensemble:
    total: int
    local: range
    """The numbers of the replicas that this process holds."""
    scanned: dict[str, Sequence[float]] = field(default_factory=dict)
    """The options that are lists, by the names of their flags."""
    threads: int = field(default_factory=usable_cores)

    @classmethod
    def of(cls, replicas: int, options: Mapping[str, float | Sequence[float]]) -> "Ensemble":
        scanned = {k: v for k, v in options.items() if isinstance(v, Sequence) and len(v) > 1}
        lengths = {len(values) for values in scanned.values()}
        if len(lengths) > 1:
            sizes = " and ".join(f"--{name} has {len(values)}" for name, values in scanned.items())
            raise InputError(f"{sizes} values.\nLists are scanned together: make them as long.")
        length = max(lengths, default=1)
        if replicas > 1 and replicas % length:
            raise InputError(
                f"--model.replicas is {replicas}, but --{min(scanned)} has {length} values.\n"
                f"Give 1 for a replica per value, or a multiple of {length} for more seeds of each."
            )
        total = max(replicas, length)
        return cls(total, range(total), scanned)

    def groups(self) -> dict[str, slice]:
        """The replicas that share each point of a scan, under a label such as `rate=0.01`."""
        points = list(zip(*self.scanned.values(), strict=True))
        names = [name.partition(".")[2] for name in self.scanned]
        labels = [",".join(f"{n}={v:g}" for n, v in zip(names, p, strict=True)) for p in points]
        return {
            label if labels.count(label) == 1 else f"{label},{i}": slice(i, None, len(points))
            for i, label in enumerate(labels)
        }

    def on_threads(self, work: Callable[[int], Value]) -> list[Value]:
        """`work(row)` for each local replica."""
        rows = range(len(self.local))
        if min(len(rows), self.threads) == 1:
            return [work(row) for row in rows]
        return list(_pool(self.threads, os.getpid()).map(work, rows))

    def gather(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The values of all replicas, on the CPU. Every process must call this together."""
        here = {name: value.cpu() for name, value in values.items()}
        if len(self.local) == self.total:
            return here
        shards: list[Any] = [None] * distributed.get_world_size()
        distributed.all_gather_object(shards, here)
        return {name: torch.cat([shard[name] for shard in shards]) for name in here}


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked process inherits no threads."""
    return ThreadPoolExecutor(threads)
