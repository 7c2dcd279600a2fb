"""Running under `ulimit -v` or `ulimit -d`, which count memory that is only reserved.

PyTorch's CUDA build maps gigabytes of libraries before anything is computed. This module loads
none of them.
"""

import ctypes
import errno
import mmap
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from datamodules.errors import InputError

_AMPLE = {"-v": 8 * 2**30, "-d": 3 * 2**30}
"""By `ulimit`'s flag, a limit under which the libraries load with room to spare."""
_WORKING_ROOM = 2**26  # What a small run adds: compiled code, threads' stacks and late imports.
_M_ARENA_MAX = -8  # From glibc's malloc.h.
_SYMPTOMS = "failed to map segment", "cannot map zero-fill", "can't start new thread", "allocate"


class _Limit(NamedTuple):
    flag: str
    size: int

    def refusal(self, problem: str) -> InputError:
        ample = max(_AMPLE[self.flag], 2 * self.size) // 1024
        other = ", or install PyTorch's CPU build, which is smaller" if self.flag == "-v" else ""
        return InputError(
            f"`ulimit {self.flag}` allows {self.size / 1e9:.1f} GB of memory, {problem}.\n"
            f"Raise it, as with `ulimit {self.flag} {ample}`{other}."
        )


@contextmanager
def within_limits() -> Iterator[None]:
    """Reserve little under a tight limit, and name the limit if a library or a thread meets it."""
    if _tight_limit():
        _reserve_less()
    try:
        yield
    except (ImportError, MemoryError, OSError, RuntimeError) as error:
        if (limits := _limits()) and _is_for_lack_of_room(error):
            raise (_tight_limit() or limits[0]).refusal("and that ran out") from None
        raise


def check_room_for(load: Callable[[], object]) -> None:
    """Under a tight limit, try `load` in a child process first.

    A library that finds no room may abort the process, which no handler could explain.
    """
    if "torch" in sys.modules or not (limit := _tight_limit()):
        return
    if (child := os.fork()) == 0:
        try:
            _silence()
            load()
            mmap.mmap(-1, _WORKING_ROOM, mmap.MAP_PRIVATE)
            os._exit(0)
        except ModuleNotFoundError:  # The limit is not to blame, and the parent will meet it too.
            os._exit(0)
        finally:
            os._exit(1)
    if os.waitpid(child, 0)[1]:
        raise limit.refusal("which is too little to load PyTorch and the compiler")


def _limits() -> list[_Limit]:
    if sys.platform != "linux":
        return []
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    limits = (_Limit(flag, resource.getrlimit(kind)[0]) for flag, kind in kinds.items())
    return [limit for limit in limits if limit.size != resource.RLIM_INFINITY]


def _tight_limit() -> _Limit | None:
    tight = [limit for limit in _limits() if limit.size < _AMPLE[limit.flag]]
    return min(tight, key=lambda limit: limit.size / _AMPLE[limit.flag], default=None)


def _reserve_less() -> None:
    """OpenBLAS reserves a buffer for each core, and glibc a heap for each thread."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _silence() -> None:
    """Let this process fail without a word or a core file."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for output in 1, 2:
        os.dup2(os.open(os.devnull, os.O_WRONLY), output)


def _is_for_lack_of_room(error: BaseException | None) -> bool:
    """Libraries wrap the loader's error in their own, so the whole chain is read."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or any(symptom in str(error) for symptom in _SYMPTOMS)
        or _is_for_lack_of_room(error.__context__)
    )
