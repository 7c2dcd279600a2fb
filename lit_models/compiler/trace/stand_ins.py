"""What the rule's own modules see in place of `math` and `print` while it is traced.

Each acts as the real one, but for a symbol or in the tracing thread.
"""

import builtins
import math
from collections.abc import Callable
from functools import partial, update_wrapper
from threading import get_ident
from types import ModuleType
from typing import Any

import numpy as np

from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.symbols import Symbol

_SAME_IN_NUMPY = "exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh fabs"
_UFUNCS = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()}
_UFUNCS |= {"atan": np.arctan, "pow": np.float_power}


def _on_symbols(python: Callable[..., float], numpy: np.ufunc, *args: Any) -> Any:
    """A function of `math` that keeps a symbol. The real one would ask for a plain float."""
    symbol = next((x for x in args if type(x) is Symbol), None)
    if symbol is None or len(args) != numpy.nin:
        return python(*args)
    result = symbol.combined(python, numpy, *(x * 1.0 for x in args))
    if type(result) is Symbol:
        result.guard_finite()
    return result


_FUNCTIONS = {
    name: update_wrapper(partial(_on_symbols, getattr(math, name), ufunc), getattr(math, name))
    for name, ufunc in _UFUNCS.items()
}
_MATH = ModuleType("math")
vars(_MATH).update(vars(math) | _FUNCTIONS)
FOR_MATH = {id(math): _MATH} | {id(getattr(math, name)): f for name, f in _FUNCTIONS.items()}
"""The stand-ins, by the identity of what they stand for."""


def for_print() -> Callable[..., None]:
    """A `print` that makes this thread's trace fall back."""
    tracing = get_ident()

    def refusing(*args: Any, **options: Any) -> None:
        if get_ident() == tracing:
            raise Uncompilable("it prints", "Return the number from measure")
        builtins.print(*args, **options)

    return refusing
