"""The operations that formulas are made of, and the types that each takes."""

from typing import NamedTuple

from lit_models.compiler.ir.buffers import DType

_FLOAT = frozenset({DType.FLOAT32})
_INTEGERS = frozenset({DType.INT32, DType.INT64})
_NUMBERS = _FLOAT | _INTEGERS
_BITS = _INTEGERS | {DType.BOOL}
_ANY = frozenset(DType)


class Signature(NamedTuple):
    arguments: int
    takes: frozenset[DType]
    """All arguments have one type, which is among these. The test of `where` is a truth value."""
    cost: int = 1
    """About how many instructions a vector takes."""


def _each(names: str, signature: Signature) -> dict[str, Signature]:
    return dict.fromkeys(names.split(), signature)


COSTLY = 24
_C_UNARY = "sin cos tan asin acos atan sinh cosh asinh acosh atanh erf erfc lgamma"
_C_BINARY = "atan2 hypot fmod fmax fmin copysign pow"
FROM_C = (*_C_UNARY.split(), *_C_BINARY.split())
"""The C library computes these, one element at a time."""
COMPARISONS = {"lt", "le", "eq", "ne"}

ELEMENTWISE: dict[str, Signature] = {
    **_each("add mul", Signature(2, _NUMBERS | {DType.FLOAT64})),
    **_each("sub max min", Signature(2, _NUMBERS)),
    **_each("neg abs", Signature(1, _NUMBERS)),
    **_each("floor ceil trunc round sqrt", Signature(1, _FLOAT)),
    **_each(f"exp expm1 log log1p tanh softplus {_C_UNARY}", Signature(1, _FLOAT, COSTLY)),
    **_each(_C_BINARY, Signature(2, _FLOAT, COSTLY)),
    **_each("lt le eq ne", Signature(2, _ANY - {DType.BOOL})),
    **_each("and or xor", Signature(2, _BITS)),
    **_each("shift_left shift_right", Signature(2, _INTEGERS)),
    "div": Signature(2, _FLOAT),
    "fma": Signature(3, _FLOAT),  # a * b + c, rounded once.
    "quotient": Signature(2, _INTEGERS, COSTLY),  # Rounded toward zero.
    "mod": Signature(2, _INTEGERS, COSTLY),  # With the divisor's sign, as in Python.
    "where": Signature(3, _ANY),
    "cast": Signature(1, _ANY, 0),
    "bits": Signature(1, _FLOAT, 0),  # A float's bits as an int32.
    "copy": Signature(1, _ANY),  # Its result is always kept in memory.
}

LEAVES = {
    "constant",
    "position",  # Its value is its index.
    "buffer",
    "variable",  # A register, which only loops have.
    "argument",  # A number that the driver gives to each timestep.
}

REDUCTIONS = {"sum": "add", "product": "mul", "largest": "max", "smallest": "min"}
"""With the operation that each repeats. A sum of two arguments adds up their products."""

STORED = {
    *REDUCTIONS,
    "assemble",  # Pieces side by side.
    "scatter",  # An array, with values written or added at computed indices.
    "scan",  # A running sum or product along the last axis.
    "least",  # The smallest values along the inner axis, in order.
    "nonzero",  # The places at which a vector is not zero.
    "deliver",  # Each target's sum over those of its synapses whose sources fired.
    "copy",
}
"""Each of these needs a loop of its own, and is kept in memory.

An element of any other operation is computed where it is needed. That includes `gather`, which
reads an array at computed indices.
"""


def cost_of(op: str) -> int:
    """About how many instructions an operation takes for one vector."""
    if op in ELEMENTWISE:
        return ELEMENTWISE[op].cost
    return COSTLY if op == "gather" else int(op in STORED)
