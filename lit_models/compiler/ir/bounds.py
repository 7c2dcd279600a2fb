"""The values that a whole number can take, by interval arithmetic.

This drops needless checks of an index, and lets the verifier prove that none leaves its array.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from lit_models.compiler.ir.buffers import Bounds, DType
from lit_models.compiler.ir.formulas import Node, View, ancestry

_KNOWN: WeakKeyDictionary[Node, Bounds] = WeakKeyDictionary()


def bounds_of(x: View) -> Bounds:
    """The bounds of a whole number or a truth value."""
    if x.op == "position" and not x.dtype.is_float:
        low, high = x.indices[0].bounds()
        return Bounds(max(low, 0), min(high, x.node.shape[0] - 1))
    if x.node not in _KNOWN:
        for node in ancestry([x.node]):
            if not node.dtype.is_float and node not in _KNOWN:
                _KNOWN[node] = _within_type(_derived(node), node.dtype)
    return _KNOWN[x.node]


def bounds_of_type(dtype: DType) -> Bounds:
    if dtype is DType.BOOL:
        return Bounds(0, 1)
    limits = np.iinfo(dtype.value)
    return Bounds(limits.min, limits.max)


def _within_type(bounds: Bounds | None, dtype: DType) -> Bounds:
    """A result that may wrap round could be anything."""
    full = bounds_of_type(dtype)
    return bounds if bounds and full.low <= bounds.low and bounds.high <= full.high else full


def _hull(*given: Bounds) -> Bounds:
    return Bounds(min(bounds.low for bounds in given), max(bounds.high for bounds in given))


def _products(a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y for x in a for y in b]
    return Bounds(min(corners), max(corners))


def _derived(node: Node) -> Bounds | None:
    if any(argument.dtype.is_float for argument in node.args):
        return None
    given = list(map(bounds_of, node.args))
    match node.op, given:
        case "constant", _:
            return Bounds(int(node.detail), int(node.detail))
        case "position", _:
            return Bounds(0, node.shape[0] - 1)
        case "buffer" | "variable", _:
            return node.detail.bounds
        case "cast" | "copy" | "largest" | "smallest" | "least", [a]:
            return a
        case "gather", _:
            return bounds_of(node.args[0].node.whole)
        case "assemble", _:
            return _hull(*given)
        case "where", [_, a, b]:
            return _hull(a, b)
        case "add", [a, b]:
            return Bounds(a.low + b.low, a.high + b.high)
        case "sub", [a, b]:
            return Bounds(a.low - b.high, a.high - b.low)
        case "neg", [a]:
            return Bounds(-a.high, -a.low)
        case "mul", [a, b]:
            return _products(a, b)
        case "max", [a, b]:
            return Bounds(max(a.low, b.low), max(a.high, b.high))
        case "min", [a, b]:
            return Bounds(min(a.low, b.low), min(a.high, b.high))
        case "mod", [_, b] if b.low > 0:
            return Bounds(0, b.high - 1)
        case "quotient", [a, b] if a.low >= 0 and b.low > 0:
            return Bounds(a.low // b.high, a.high // b.low)
        case "and", [a, b] if max(a.low, b.low) >= 0:
            return Bounds(0, min(bounds.high for bounds in (a, b) if bounds.low >= 0))
        case "sum", [a, *others]:
            terms = math.prod(node.inner)
            return _products(_products(a, others[0]) if others else a, Bounds(terms, terms))
    return None
