"""Each elementwise operation on a vector, accurate to a few units in the last place.

Infinities and NaN come out as in PyTorch, so a network that diverges is noticed.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

from impression_native.assembly import FLOAT, Type, Value
from lit_models.compiler.ir.operations import FROM_C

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


def _extreme(a: Value, b: Value, b_wins: Value) -> Value:
    """The larger or the smaller of two, which is NaN if either is."""
    chosen = b_wins.choose(b, a)
    if a.type.is_integer:
        return chosen
    return b.differs(b).choose(b, chosen)  # For a constant, LLVM drops the test.


def _from_c(name: str, *args: Value) -> Value:
    code, lanes = args[0].code, args[0].type.lanes
    calls = ([x.lane(k) for x in args] for k in range(lanes or 1))
    return code.vector([code.function(f"{name}f", FLOAT, *call) for call in calls], lanes)


def _harmless(divisor: Value) -> Value:
    """With 1 for the divisors on which a processor may trap. An unused lane can hold one."""
    return (divisor.equals(0) | divisor.equals(-1)).choose(1, divisor)


def _quotient(a: Value, b: Value) -> Value:
    return b.equals(-1).choose(-a, a / _harmless(b))


def _mod(a: Value, b: Value) -> Value:
    rest = a.binary("srem", _harmless(b))
    return (rest.differs(0) & ((rest ^ b) < 0)).choose(rest + b, rest)


def _shift(instruction: str, x: Value, by: Value) -> Value:
    """A shift by the whole width or more, or a negative one, moves all bits out, as in PyTorch."""
    last = _bits_of(x.type) - 1
    within = by.binary("icmp ule", last)
    shifted = x.binary(instruction, within.choose(by, last))
    return within.choose(shifted, 0) if instruction == "shl" else shifted


def _bits_of(kind: Type) -> int:
    return int(kind.element[1:]) if kind.is_integer else {"float": 32, "double": 64}[kind.element]


def converted(x: Value, to: Type) -> Value:
    """Convert a value to another type of number."""
    if x.type == to:
        return x
    if x.type.element == "i1":
        return x.choose(x.code.constant(to, 1), 0)
    widens = _bits_of(to) > _bits_of(x.type)
    if x.type.is_integer:
        return x.convert(("sext" if widens else "trunc") if to.is_integer else "sitofp", to)
    if not to.is_integer:
        return x.convert("fpext" if widens else "fptrunc", to)
    limit = 2 ** (_bits_of(to) - 1)  # Beyond it LLVM promises nothing, and x86 gives the lowest.
    return (x.intrinsic("fabs") < limit).choose(x.convert("fptosi", to), -limit)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "copy": lambda x: x,
    "bits": _bits,
    "add": Value.__add__,
    "sub": Value.__sub__,
    "mul": Value.__mul__,
    "div": Value.__truediv__,
    "fma": Value.muladd,
    "neg": Value.__neg__,
    "abs": lambda x: (x < 0).choose(-x, x) if x.type.is_integer else x.intrinsic("fabs"),
    "max": lambda a, b: _extreme(a, b, a < b),
    "min": lambda a, b: _extreme(a, b, b < a),
    "lt": Value.__lt__,
    "le": Value.__le__,
    "eq": Value.equals,
    "ne": Value.differs,
    "where": Value.choose,
    "and": Value.__and__,
    "or": operator.or_,
    "xor": Value.__xor__,
    "shift_left": partial(_shift, "shl"),
    "shift_right": partial(_shift, "ashr"),
    "quotient": _quotient,
    "mod": _mod,
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "trunc": lambda x: x.intrinsic("trunc"),
    "round": lambda x: x.intrinsic("rint"),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "softplus": _softplus,
    **{name: partial(_from_c, name) for name in FROM_C},
}
