"""How kernels are compiled."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Without Numba's runtime there is no reference counting in the loops, and an allocation fails
# to compile. Without fast-math, sums keep their order and NaN stays NaN.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. It can be called only from compiled code."""
    compiled: Callable[..., Any] = numba.njit(
        function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point: it releases the interpreter lock and is cached on disk between runs."""
    # Numba's cache watches only the kernel's own file, not the parts inlined from others.
    folders = Path(__file__).parent, Path(inspect.getfile(function)).parent
    function.__qualname__ += f"_{_digest(*folders)}"
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    with suppress(RuntimeError):  # Nowhere to write a cache: compile in every run.
        compiled._cache = _ForgivingCache(function)
    return compiled  # type: ignore[no-any-return]


class _ForgivingCache(FunctionCache):
    """A file that a crash left damaged, or a full disk, costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise any kind.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(sig, data)


@cache
def _digest(*folders: Path) -> str:
    # An editor's lock file is hidden, and may be a link to nowhere.
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.glob("[!.]*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
