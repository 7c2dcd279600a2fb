"""Refusing a network that cannot fit, before the system starts to swap."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from datamodules.errors import InputError
from lit_models.blueprint import Blueprint
from lit_models.synapses.group import MOST_SYNAPSES

_COPIES = 4  # The weights, their change or their working copy, and a checkpoint's two copies.
_BYTES_FOR_A_SYNAPSE = 32  # Its indices, and what PyTorch gathers when the compiler is checked.
_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def check_fits(network: Blueprint, replicas: int) -> None:
    shapes = [shape for shape, _ in network.weights.values()] + list(network.state.values())
    synapses = {name: group.expected_count for name, group in network.synapses.items()}
    needed = _COPIES * 4 * replicas * sum(map(math.prod, shapes))
    needed += _BYTES_FOR_A_SYNAPSE * sum(synapses.values())
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"the network needs {needed / 1e9:,.1f} GB for {replicas:,} replica(s), and there is "
            f"{limit / 1e9:,.1f} GB of memory.\nMake its layers smaller, or lower --model.replicas."
            + _ulimit_advice()
        )
    for name, count in synapses.items():
        if count > 0.99 * MOST_SYNAPSES:
            raise InputError(
                f'"{name}" has {count:,} synapses, and a group can have {MOST_SYNAPSES:,}.\n'
                "Split its populations."
            )


def memory_limit() -> float:
    """The machine's memory in bytes, or what a container, a cluster job or `ulimit` leaves."""
    return max(0, min([_machine_memory(), *_group_limits(), *_process_limits().values()]))


@contextmanager
def within_memory() -> Iterator[None]:
    """For what `check_fits` cannot foresee. PyTorch's allocators raise no `MemoryError`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        words = "can't allocate memory", "not enough memory", "out of memory", "bad_alloc"
        if isinstance(error, RuntimeError) and not any(word in str(error) for word in words):
            raise
        raise InputError(
            "the memory ran out.\nMake the layers smaller, or lower --model.replicas or "
            "--data.chunk_steps, or raise the limit." + _ulimit_advice()
        ) from None


def _ulimit_advice() -> str:
    """A sentence on `ulimit`, if that is the tightest limit."""
    flags = _process_limits()
    if not flags or min(flags.values()) > min([_machine_memory(), *_group_limits()]):
        return ""
    return f" The limit is set by `ulimit {min(flags, key=flags.__getitem__)}`."


def _machine_memory() -> float:
    with suppress(AttributeError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _group_limits() -> Iterator[float]:
    """A container may see its own group as the root, so every level is tried."""
    with suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # Versions 1 and 2.
            for group in (own := Path(path.lstrip("/"))), *own.parents:
                with suppress(OSError, ValueError):
                    yield int((_GROUPS / controllers / group / name).read_text()) - _used("VmRSS")


def _process_limits() -> dict[str, float]:
    """What each of `ulimit`'s limits leaves, by its flag."""
    left: dict[str, float] = {}
    with suppress(ImportError):  # Windows has none.
        import resource

        kinds = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}
        for flag, (kind, used) in kinds.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left[flag] = limit - _used(used)
    return left


def _used(kind: str) -> int:
    with suppress(OSError):
        for line in (_PROCESS / "status").read_text().splitlines():
            if line.startswith(f"{kind}:"):
                return 1024 * int(line.split()[1])
    return 0
