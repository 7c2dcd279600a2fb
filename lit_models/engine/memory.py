"""Refusing a network that cannot fit, before the system starts to swap."""

import math
import os
from contextlib import suppress
from pathlib import Path

from datamodules.errors import InputError
from lit_models.blueprint import Blueprint

_COPIES = 4  # The weights, their change or the kernel's layout, and a checkpoint's two copies.


def check_fits(network: Blueprint, replicas: int) -> None:
    shapes = [shape for shape, _ in network.weights.values()] + list(network.state.values())
    needed, limit = _COPIES * 4 * replicas * sum(map(math.prod, shapes)), memory_limit()
    if needed > limit:
        raise InputError(
            f"the network needs {needed // 10**9:,} GB for {replicas:,} replica(s), and there is "
            f"{limit / 1e9:,.0f} GB of memory.\nMake its layers smaller, or lower --model.replicas."
        )


def memory_limit() -> float:
    """The machine's memory in bytes, or less where a container or a cluster job sets a limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        for folder in group, *group.parents:
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return min(limits)
