"""Elementary functions of 16 floats at once, accurate to a few units in the last place."""

import math

from lit_models.vectors.jit import inlined
from lit_models.vectors.simd import (
    Floats,
    from_bits,
    muladd,
    signed_value,
    to_bits,
    where_less,
)

_LOG_2 = math.log(2)
_BITS_OF_ONE = 127 << 23
_BITS_OF_ROOT_HALF = 0x3F3504F3
_ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in a float's low bits.


@inlined
def clip(x: Floats, low: Floats, high: Floats) -> Floats:
    """NaN passes through, so a diverged network is noticed."""
    return where_less(x, low, low, where_less(high, x, high, x))


@inlined
def _exponential(x: Floats) -> tuple[Floats, Floats]:
    """2ⁿ and expm1(r), with x = n log 2 + r and a Taylor series in r."""
    shifted = muladd(x, 1 / _LOG_2, _ROUNDER)
    r = muladd(shifted - _ROUNDER, -_LOG_2, x)
    series = muladd(muladd(muladd(r, 1 / 5040, 1 / 720), r, 1 / 120), r, 1 / 24)
    series = muladd(muladd(muladd(series, r, 1 / 6), r, 1 / 2), r * r, r)
    return from_bits((to_bits(shifted) << 23) + _BITS_OF_ONE), series


@inlined
def tanh(x: Floats) -> Floats:
    power, series = _exponential(clip(x + x, -20.0, 20.0))
    grown = muladd(power, series, power - 1.0)
    return grown / (grown + 2.0)


@inlined
def exp(x: Floats) -> Floats:
    """It levels off below -80 and above 80, so that nothing overflows or becomes denormal."""
    power, series = _exponential(clip(x, -80.0, 80.0))
    return muladd(power, series, power)


@inlined
def sigmoid(x: Floats) -> Floats:
    return 1.0 / (exp(0.0 - x) + 1.0)


@inlined
def log1p(x: Floats) -> Floats:
    """The second term puts back what rounding 1 + x lost."""
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def softplus(x: Floats) -> Floats:
    return where_less(x, 0.0, 0.0, x) + log1p(exp(where_less(x, 0.0, x, 0.0 - x)))


@inlined
def log(x: Floats) -> Floats:
    """For positive x = m 2ⁿ with m near 1: n log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = to_bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    n = signed_value((bits >> 23) - 127)
    m = from_bits((bits & 0x7FFFFF) + _BITS_OF_ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    series = muladd(muladd(muladd(square, 2 / 9, 2 / 7), square, 2 / 5), square, 2 / 3)
    return muladd(n, _LOG_2, muladd(series, square, 2.0) * s)
