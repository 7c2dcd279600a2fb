"""Each elementwise operation on a vector, accurate to a few units in the last place.

Infinities and NaN come out as in PyTorch, so a network that diverges is noticed.
"""

import math
from collections.abc import Callable
from functools import partial

from datamodules.primitives.assembly import FLOAT, Value

_TRIGONOMETRIC = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh hypot"
FROM_C = [*_TRIGONOMETRIC.split(), "erf", "erfc", "lgamma", "fmod", "fmax", "fmin", "copysign"]
"""The C library computes these, one element at a time."""

_LOG_2 = math.log(2)
_LOG_2_HIGH = 0.693359375  # It has so few bits that its products with an exponent are exact.
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 127 << 23, 0x3F3504F3
_ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in a float's low bits.
_SMALLEST_NORMAL = 2.0**-126


def _bits(x: Value) -> Value:
    return x.convert("bitcast", "i32")


def _float(bits: Value) -> Value:
    return bits.convert("bitcast", "float")


def _polynomial(x: Value, *coefficients: float) -> Value:
    """The highest power comes first."""
    result = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        result = result.muladd(x, coefficient)
    return result


def _clip(x: Value, low: float, high: float) -> Value:
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


def _exponential(x: Value) -> tuple[Value, Value]:
    """2ⁿ⁻¹ and expm1(r), with x = n log 2 + r. Halving leaves room for the largest floats."""
    shifted = x.muladd(1 / _LOG_2, _ROUNDER)
    n = shifted - _ROUNDER
    r = n.muladd(_LOG_2_HIGH - _LOG_2, n.muladd(-_LOG_2_HIGH, x))
    series = _polynomial(r, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2).muladd(r * r, r)
    return _float((_bits(shifted) << 23) + (126 << 23)), series


def _exp(x: Value) -> Value:
    half, series = _exponential(_clip(x, -87.5, 89))
    return half.muladd(series, half) * 2


def _expm1(x: Value) -> Value:
    half, series = _exponential(_clip(x, -87.5, 89))
    return half.muladd(series, half - 0.5) * 2


def _tanh(x: Value) -> Value:
    half, series = _exponential(_clip(x + x, -20, 20))
    grown = half.muladd(series, half - 0.5)
    return grown / (grown + 1)


def _twice_atanh(s: Value) -> Value:
    """For |s| up to 0.18."""
    return _polynomial(s * s, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2) * s


def _log(x: Value) -> Value:
    """With x = m 2ⁿ and m near 1, it is n log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = _bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    n = ((bits >> 23) - 127).convert("sitofp", "float")
    m = _float((bits & 0x7FFFFF) + _BITS_OF_ROOT_HALF)
    result = (x < math.inf).choose(n.muladd(_LOG_2, _twice_atanh((m - 1) / (m + 1))), x)
    return (x < _SMALLEST_NORMAL).choose((x < 0).choose(math.nan, -math.inf), result)


def _log1p(x: Value) -> Value:
    """The correction puts back what rounding 1 + x lost."""
    rounded = x + 1
    correction = (x - (rounded - 1)) / rounded
    return _log(rounded) + correction.equals(correction).choose(correction, 0)


def _softplus(x: Value) -> Value:
    small = _exp(-x.intrinsic("fabs"))
    s = small / (small + 2)  # log(1 + small) is 2 atanh(s), and s is at most a third.
    series = _polynomial(s * s, 2 / 13, 2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2)
    return series.muladd(s, (x < 0).choose(0, x))


def _or_nan(a: Value, b: Value, chosen: Value) -> Value:
    """`chosen` is already NaN where `a` is."""
    return b.differs(b).choose(b, chosen)  # For a constant, LLVM drops the test.


def _from_c(name: str, *args: Value) -> Value:
    code, lanes = args[0].code, args[0].type.lanes
    results = [code.function(f"{name}f", FLOAT, *(x.lane(k) for x in args)) for k in range(lanes)]
    return code.vector(results, lanes)


TESTS: dict[str, Callable[[Value, Value], Value]] = {
    "lt": Value.__lt__,
    "le": Value.__le__,
    "eq": Value.equals,
    "ne": Value.differs,
}
CHEAP: dict[str, Callable[..., Value]] = {
    "copy": lambda x: x,
    "add": Value.__add__,
    "sub": Value.__sub__,
    "mul": Value.__mul__,
    "fma": Value.muladd,
    "neg": Value.__neg__,
    "abs": lambda x: x.intrinsic("fabs"),
    "max": lambda a, b: _or_nan(a, b, (a < b).choose(b, a)),
    "min": lambda a, b: _or_nan(a, b, (b < a).choose(b, a)),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "trunc": lambda x: x.intrinsic("trunc"),
    "round": lambda x: x.intrinsic("rint"),
    "div": Value.__truediv__,
    "sqrt": lambda x: x.intrinsic("sqrt"),
}
COSTLY: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "softplus": _softplus,
    **{name: partial(_from_c, name) for name in (*FROM_C, "pow")},
}
