"""A timestep's number during a trace: it acts as that number, and notes what was done with it.

Arithmetic builds a formula. A comparison gives a real answer and leaves a guard, so the trace holds
for just those timesteps whose guards come out the same.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, update_wrapper
from typing import Any

import numpy as np
from torch import Tensor

from lit_models.compiler.refusal import Uncompilable

Formula = Any
"""A counter's name, a number, or a tuple of a NumPy function and its arguments."""
Guards = dict[Formula, float]

_MOST_GUARDS, _MOST_CASES = 64, 64
_LATEST = 2 * 10**12
_DIVISIONS = np.true_divide, np.floor_divide, np.remainder
_AS_NUMBER = "Use arithmetic, comparisons, or functions such as `math.exp` and `np.exp` on it"
_SAME_IN_NUMPY = "exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh fabs"
_MATH = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()}
_MATH |= {"atan": np.arctan, "pow": np.float_power}


def evaluate(formula: Formula, known: dict[Formula, Any]) -> Any:
    """For many timesteps at once. `known` starts with an array for each counter."""
    if isinstance(formula, tuple) and formula not in known:
        with np.errstate(all="ignore"):  # Where that matters, a guard has excluded the timestep.
            known[formula] = formula[0](*(evaluate(part, known) for part in formula[1:]))
    return known[formula] if isinstance(formula, tuple | str) else formula


def clocks(counters: Mapping[str, int], guards: Guards) -> dict[str, "Clock"]:
    return {name: Clock(name, value, _LATEST, guards) for name, value in counters.items()}


@contextmanager
def math_on_clocks() -> Iterator[None]:
    """`math` would ask for a plain float, so its functions are wrapped, as torch.fx does."""
    originals = {name: getattr(math, name) for name in _MATH}
    for name, python in originals.items():
        setattr(math, name, update_wrapper(partial(_math, python, _MATH[name]), python))
    try:
        yield
    finally:
        vars(math).update(originals)


def _math(python: Callable[..., float], numpy: np.ufunc, *args: Any) -> Any:
    clock = next((x for x in args if type(x) is Clock), None)
    if clock is None or len(args) != numpy.nin:
        return python(*args)
    result: Any = clock._combined(python, numpy, *(x * 1.0 for x in args))
    np.isfinite(result)  # A guard, since Python raises where it is not.
    return result


def _arithmetic(python: Callable[..., Any], numpy: Any, reflected: bool = False) -> Any:
    def method(self: "Clock", *other: Any) -> Any:
        if not all(isinstance(x, int | float | np.number | np.bool_) for x in other):
            return NotImplemented  # A tensor then takes this as a number that changes in time.
        return self._combined(python, numpy, *((*other, self) if reflected else (self, *other)))

    return method


def _both_ways(python: Callable[..., Any], numpy: Any) -> tuple[Any, Any]:
    return _arithmetic(python, numpy), _arithmetic(python, numpy, reflected=True)


def _comparison(python: Callable[..., Any], numpy: Any) -> Any:
    def method(self: "Clock", other: Any) -> Any:
        result = _arithmetic(python, numpy)(self, other)
        return result if result is NotImplemented else result.pinned()

    return method


def _to_whole(python: Callable[..., Any], numpy: Any) -> Any:
    return lambda self: self._combined(python, _whole, self._combined(numpy, numpy, self))


def _whole(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64)


class Clock:
    def __init__(self, formula: Formula, value: Any, bound: float, guards: Guards) -> None:
        self.formula, self.value, self._guards = formula, value, guards
        self.bound = bound
        """No value of a whole number is further from zero."""

    def pinned(self) -> Any:
        """Its value, on which the trace depends from now on."""
        if len(self._guards) >= _MOST_GUARDS:
            raise Uncompilable(
                "it compares the timestep too often", "Write `t in range(a, b)` as `a <= t < b`"
            )
        self._guards[self.formula] = self.value
        return self.value

    def _combined(self, python: Callable[..., Any], numpy: Any, *parts: Any) -> "Clock":
        if numpy in _DIVISIONS and type(parts[1]) is Clock:
            bool(parts[1])  # Python raises where it is zero.
        formulas = [x.formula if type(x) is Clock else x for x in parts]
        values = [x.value if type(x) is Clock else x for x in parts]
        bounds = [float(x.bound if type(x) is Clock else abs(x)) for x in parts]
        if numpy in _DIVISIONS[1:] and any(map(_is_rounded, values, bounds)):
            raise Uncompilable("it divides whole numbers beyond 2^62", "Keep them smaller")
        with np.errstate(all="ignore"):
            grows = numpy in (np.multiply, np.float_power)
            bound = float(numpy(*bounds)) if grows else sum(bounds)
        if numpy is np.remainder:
            bound = bounds[1]
        if bound > 2**62:  # An int64 would wrap round.
            formulas[0] = np.float64, formulas[0]
        formula = numpy, *formulas
        if numpy is np.float_power and bound <= 2**53 and isinstance(python(*values), int):
            formula = _whole, formula
        return Clock(formula, python(*values), bound, self._guards)

    __add__, __radd__ = _both_ways(operator.add, np.add)
    __sub__, __rsub__ = _both_ways(operator.sub, np.subtract)
    __mul__, __rmul__ = _both_ways(operator.mul, np.multiply)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv, np.true_divide)
    __floordiv__, __rfloordiv__ = _both_ways(operator.floordiv, np.floor_divide)
    __mod__, __rmod__ = _both_ways(operator.mod, np.remainder)
    __pow__, __rpow__ = _both_ways(operator.pow, np.float_power)
    __and__, __rand__ = _both_ways(operator.and_, np.bitwise_and)
    __neg__, __abs__ = _arithmetic(operator.neg, np.negative), _arithmetic(abs, np.abs)
    __lt__, __le__ = _comparison(operator.lt, np.less), _comparison(operator.le, np.less_equal)
    __gt__ = _comparison(operator.gt, np.greater)
    __ge__ = _comparison(operator.ge, np.greater_equal)
    __eq__, __ne__ = _comparison(operator.eq, np.equal), _comparison(operator.ne, np.not_equal)
    __floor__, __ceil__ = _to_whole(int, np.floor), _to_whole(int, np.ceil)
    __trunc__, __round__ = _to_whole(int, np.trunc), _to_whole(int, np.rint)

    def __divmod__(self, other: Any) -> tuple["Clock", "Clock"]:
        return self // other, self % other

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __index__(self) -> int:
        """A trace for each value, if there are few, as for a phase or a stage."""
        few = isinstance(self.value, int) and _is_coarse(self.formula) and abs(self) < _MOST_CASES
        if not few:
            raise Uncompilable("it needs the timestep as a plain number", _AS_NUMBER)
        return int(self.pinned())

    def __int__(self) -> int:
        whole = self if isinstance(self.value, int) else self.__trunc__()
        return whole.__index__()

    def __float__(self) -> float:
        return float(self.__index__())

    def __hash__(self) -> int:
        return hash(self.__index__())

    def __str__(self) -> str:
        return str(self.__index__())

    def __format__(self, specification: str) -> str:
        return format(self.__index__(), specification)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes it for a number."""
        return type(self.value)

    def __array_ufunc__(self, function: Any, method: str, *parts: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(isinstance(x, np.ndarray) for x in parts):
            raise Uncompilable("it mixes the timestep with a NumPy array", "Use a tensor")
        result = self._combined(function, function, *parts)
        return result.pinned() if isinstance(result.value, np.bool_) else result

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Tensor:
        """Its presence makes PyTorch hand such calls to the tracer."""
        raise Uncompilable("it keeps the timestep for later", "Keep it in declared state")


def _is_rounded(value: Any, bound: float) -> bool:
    return isinstance(value, int) and bound > 2**62


def _is_coarse(formula: Formula) -> bool:
    if not isinstance(formula, tuple):
        return not isinstance(formula, str)
    return formula[0] in (*_DIVISIONS[1:], np.bitwise_and, _whole) or all(
        map(_is_coarse, formula[1:])
    )
