"""Python numbers that change, such as the timestep's. In a trace, a symbol stands in for each.

Arithmetic on a symbol builds a formula. A comparison gives a real answer and leaves a guard, so the
trace holds for just those timesteps whose guards come out the same.
"""

import math
import operator
from collections.abc import Callable, Collection
from threading import get_ident
from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from lit_models.compiler.refusal import Uncompilable

Formula = Any
"""The name of a changing number, a constant, or a tuple of a NumPy function and its arguments."""
Guards = dict[Formula, Any]

LARGEST_WHOLE = 2 * 10**12
"""No counter or other changing whole number is further from zero."""
_MOST_GUARDS, _MOST_CASES = 64, 64
_EXACT = 2**62  # Beyond it, an int64 may wrap round where Python's int would not.
_DIVISIONS = np.true_divide, np.floor_divide, np.remainder
_ON_WHOLE_NUMBERS = np.floor_divide, np.remainder, np.bitwise_and, np.right_shift
_EXACT_ONLY = *_ON_WHOLE_NUMBERS, np.bitwise_or, np.bitwise_xor
_AS_NUMBER = "Use arithmetic, comparisons, or functions such as `math.exp` and `np.exp` on it"


def evaluate(formula: Formula, known: dict[Formula, Any]) -> Any:
    """Compute a formula for many timesteps at once. `known` starts with the changing numbers."""
    if isinstance(formula, tuple) and formula not in known:
        with np.errstate(all="ignore"):  # Where that matters, a guard has excluded the timestep.
            known[formula] = formula[0](*(evaluate(part, known) for part in formula[1:]))
    return known[formula] if isinstance(formula, tuple | str) else formula


def depends_on(formula: Formula, names: Collection[str]) -> bool:
    """Whether a formula has any of these changing numbers in it."""
    if isinstance(formula, tuple):
        return any(depends_on(part, names) for part in formula[1:])
    return isinstance(formula, str) and formula in names


class Guarding:
    """One trace's guards. To other threads, and after the trace, its symbols are mere numbers."""

    def __init__(self, guards: Guards) -> None:
        self.guards, self._thread = guards, get_ident()

    def symbol(self, name: str, value: Any, *, is_clocked: bool) -> "Symbol":
        return Symbol(self, name, value, LARGEST_WHOLE, is_clocked)

    @property
    def is_tracing(self) -> bool:
        return self._thread == get_ident()

    def end(self) -> None:
        self._thread = -1


def _arithmetic(python: Callable[..., Any], numpy: Any, reflected: bool = False) -> Any:
    def method(self: "Symbol", *other: Any) -> Any:
        if not all(isinstance(x, int | float | np.number | np.bool_) for x in other):
            return NotImplemented  # A tensor then takes this as a number that changes in time.
        return self.combined(python, numpy, *((*other, self) if reflected else (self, *other)))

    return method


def _both_ways(python: Callable[..., Any], numpy: Any) -> tuple[Any, Any]:
    return _arithmetic(python, numpy), _arithmetic(python, numpy, reflected=True)


def _comparison(python: Callable[..., Any], numpy: Any) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        result = _arithmetic(python, numpy)(self, other)
        return result.pinned() if type(result) is Symbol else result

    return method


def _to_whole(rounding: np.ufunc) -> Any:
    def method(self: "Symbol") -> Any:
        if self.is_whole:
            return self
        if not abs(self) < _EXACT:
            raise _too_large()
        whole = self.combined(int, _whole, self.combined(rounding, rounding, self))
        if type(whole) is Symbol:
            whole.bound = _EXACT
        return whole

    return method


def _whole(values: Any) -> Any:
    return np.asarray(values).astype(np.int64)


def _converted(values: Any, kind: type) -> Any:
    return np.asarray(values).astype(kind)


def _whole_power(base: Any, exponent: Any) -> Any:
    return np.power(base, np.maximum(exponent, 0))  # A guard excludes the negative exponents.


class Symbol:
    """It acts as its present value, and notes what is done with it."""

    def __init__(
        self, guarding: Guarding, formula: Formula, value: Any, bound: float, is_clocked: bool
    ) -> None:
        self._guarding, self.formula, self.value = guarding, formula, value
        self.bound = bound
        """No value of a whole number is further from zero. Past 2⁶², the formula gives floats."""
        self.is_clocked = is_clocked
        """Whether it changes from one timestep to the next, and not only between chunks."""

    @property
    def is_whole(self) -> bool:
        return isinstance(self.value, int | np.integer)

    def pinned(self) -> Any:
        """Its value, on which the trace depends from now on."""
        if self._guarding.is_tracing:
            if len(self._guarding.guards) >= _MOST_GUARDS:
                raise Uncompilable(
                    "it compares the timestep too often", "Write `t in range(a, b)` as `a <= t < b`"
                )
            self._guarding.guards[self.formula] = self.value
        return self.value

    def satisfies(self, test: Callable[[Any], bool]) -> bool:
        """Apply a test to a number that is not clocked, and leave a guard."""
        return bool(
            Symbol(self._guarding, (test, self.formula), test(self.value), 1, False).pinned()
        )

    def as_plain_number(self) -> Any:
        """Pin it, so that each value gets a trace. The clock may have a few, as for a phase."""
        if self.is_clocked and self._guarding.is_tracing:
            few = self.is_whole and _is_coarse(self.formula) and abs(self) < _MOST_CASES
            if not few:
                raise Uncompilable("it needs the timestep as a plain number", _AS_NUMBER)
        return self.pinned()

    def guard_finite(self) -> None:
        """Leave a guard, since Python raises an error where NumPy gives infinity or NaN."""
        self.combined(np.isfinite, np.isfinite, self).pinned()

    def require_exact(self) -> None:
        if self.is_whole and self.bound > _EXACT:
            raise _too_large()

    def combined(self, python: Callable[..., Any], numpy: Any, *parts: Any) -> Any:
        """Apply a function, given as Python computes it for one timestep and NumPy for many."""
        symbols = [x for x in parts if type(x) is Symbol]
        values = [x.value if type(x) is Symbol else x for x in parts]
        if not self._guarding.is_tracing:
            return python(*values)
        if numpy in _DIVISIONS and type(parts[1]) is Symbol:
            bool(parts[1])  # A guard, since Python raises where it is zero.
        if numpy is np.float_power and all(isinstance(x, int) for x in values):
            numpy = _whole_power if parts[1] >= 0 else numpy  # The sign decides on the type.
        for symbol in symbols if numpy in _EXACT_ONLY else ():
            symbol.require_exact()
        formulas = [x.formula if type(x) is Symbol else x for x in parts]
        bounds = [float(x.bound if type(x) is Symbol else abs(x)) for x in parts]
        is_clocked = any(symbol.is_clocked for symbol in symbols)
        formula, value, bound = (numpy, *formulas), python(*values), _bound(numpy, bounds)
        if isinstance(value, np.number) and value.itemsize < 8:
            # NumPy computes in the narrow type, so that it rounds or wraps round sooner.
            narrowed = ((_converted, part, type(value)) for part in formulas)
            formula, bound = (_converted, (numpy, *narrowed), type(value)), 2.0**32
        result = Symbol(self._guarding, formula, value, bound, is_clocked)
        if result.is_whole and bound > _EXACT:
            result._guard_against_wrapping(max(bounds) <= _EXACT)
        elif numpy is np.float_power:
            result.guard_finite()
        return result

    def _guard_against_wrapping(self, parts_are_exact: bool) -> None:
        """Keep it an int64 for the timesteps in which it fits one, and else make it a float."""
        function, first, *others = self.formula
        in_floats = np.float_power if function is _whole_power else function
        estimate = in_floats, (np.float64, first), *others
        test = np.less, (np.abs, estimate), float(_EXACT)
        fits = Symbol(self._guarding, test, abs(self.value) < _EXACT, 1, self.is_clocked)
        if parts_are_exact and fits.pinned():
            self.bound = _EXACT
        else:
            self.formula = estimate

    __add__, __radd__ = _both_ways(operator.add, np.add)
    __sub__, __rsub__ = _both_ways(operator.sub, np.subtract)
    __mul__, __rmul__ = _both_ways(operator.mul, np.multiply)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv, np.true_divide)
    __floordiv__, __rfloordiv__ = _both_ways(operator.floordiv, np.floor_divide)
    __mod__, __rmod__ = _both_ways(operator.mod, np.remainder)
    __pow__, __rpow__ = _both_ways(operator.pow, np.float_power)
    __and__, __rand__ = _both_ways(operator.and_, np.bitwise_and)
    __or__, __ror__ = _both_ways(operator.or_, np.bitwise_or)
    __xor__, __rxor__ = _both_ways(operator.xor, np.bitwise_xor)
    __neg__, __abs__ = _arithmetic(operator.neg, np.negative), _arithmetic(abs, np.abs)
    __lt__, __le__ = _comparison(operator.lt, np.less), _comparison(operator.le, np.less_equal)
    __gt__ = _comparison(operator.gt, np.greater)
    __ge__ = _comparison(operator.ge, np.greater_equal)
    __eq__, __ne__ = _comparison(operator.eq, np.equal), _comparison(operator.ne, np.not_equal)
    __floor__, __ceil__ = _to_whole(np.floor), _to_whole(np.ceil)
    __trunc__, __round__ = _to_whole(np.trunc), _to_whole(np.rint)

    def __divmod__(self, other: Any) -> tuple["Symbol", "Symbol"]:
        return self // other, self % other

    def __rshift__(self, bits: Any) -> Any:
        return self // 2**bits

    def __lshift__(self, bits: Any) -> Any:
        return self * 2**bits

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __index__(self) -> int:
        return operator.index(self.as_plain_number())

    def __int__(self) -> int:
        return operator.index(self.__trunc__())

    def __float__(self) -> float:
        return float(self.as_plain_number())

    def __hash__(self) -> int:
        return hash(self.as_plain_number())

    def __repr__(self) -> str:
        return repr(self.as_plain_number())

    def __format__(self, specification: str) -> str:
        return format(self.as_plain_number(), specification)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes it for a number."""
        return type(self.value)

    def __array_ufunc__(self, function: Any, method: str, *parts: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(isinstance(x, np.ndarray) for x in parts):
            plain = (x.as_plain_number() if type(x) is Symbol else x for x in parts)
            return getattr(function, method)(*plain, **options)
        result = self.combined(function, function, *parts)
        is_test = type(result) is Symbol and isinstance(result.value, np.bool_)
        return result.pinned() if is_test else result

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), options: Any = None) -> Any:
        """Its presence makes PyTorch hand such calls to the tracer. Only others get this far."""

        def plain(x: Any) -> Any:
            return x.as_plain_number() if type(x) is Symbol else x

        return function(*tree_map(plain, args), **tree_map(plain, options or {}))


def _bound(function: Any, bounds: list[float]) -> float:
    if function is np.remainder:
        return bounds[1]
    if function in (np.floor_divide, np.maximum, np.minimum, np.bitwise_and):
        return max(bounds)
    if function in (np.add, np.subtract, np.negative, np.abs):
        return sum(bounds)
    if function is np.multiply:
        return bounds[0] * bounds[1]
    if function is _whole_power:
        with np.errstate(all="ignore"):
            return float(np.float_power(bounds[0], bounds[1]))
    return math.inf if function in (np.square, np.power, np.left_shift) else 2 * sum(bounds)


def _too_large() -> Uncompilable:
    return Uncompilable("it needs whole numbers beyond 2^62 exactly", "Keep them smaller")


def _is_coarse(formula: Formula) -> bool:
    """Whether it is likely to take few values."""
    if not isinstance(formula, tuple):
        return not isinstance(formula, str)
    return formula[0] in (*_ON_WHOLE_NUMBERS, _whole) or all(map(_is_coarse, formula[1:]))
