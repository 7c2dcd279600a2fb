"""Building the graph through rewrite rules, which drop whatever a closed gate or a zero mutes.

A rule looks only at the expression itself, never at what else uses it. So the rounding of a weight
does not depend on what is recorded beside it.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lit_models.compiler.graph import (
    COMPARISONS,
    Axis,
    Index,
    Piece,
    View,
    axes_of,
    constant,
    define,
    node,
    position,
)

Operand = View | float
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *COMPARISONS)},
    **{name: getattr(np, name) for name in ("abs", "sqrt", "tanh", "exp", "log")},
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
}


def apply(op: str, *operands: Operand) -> View:
    """An elementwise operation."""
    args = [x if isinstance(x, View) else constant(x) for x in operands]
    if op in _ON_CONSTANTS and all(x.number is not None for x in args):
        with np.errstate(all="ignore"):
            return constant(_ON_CONSTANTS[op](*(np.float32(x.number) for x in args)))
    for rule in _RULES.get(op, ()):
        if simpler := rule(*args):
            return simpler
    return define(op, args)


def _either_way(rule: Callable[[View, View], Any]) -> Callable[[View, View], Any]:
    return lambda a, b: rule(a, b) or rule(b, a)


def _fuses(product: View, other: View) -> bool:
    """A product of fewer elements is better computed once."""
    return product.op == "mul" and product.axes >= other.axes


def _by_size(product: View) -> list[View]:
    return sorted(product.operands, key=lambda view: len(view.axes))


def _scale_a_side(factor: View, product: View) -> View | None:
    """rate × (post ⊗ pre) is (rate × post) ⊗ pre, which spares a pass over the matrix."""
    if product.op != "mul" or len(every := factor.axes | product.axes) < 2:
        return None
    a, b = sorted(product.operands, key=lambda x: _count(x.axes | factor.axes))
    smaller = factor.axes | a.axes < every and product.axes == every
    return apply("mul", apply("mul", factor, a), b) if smaller else None


def _subtract_product(a: View, product: View) -> View:
    small, large = _by_size(product)
    return apply("fma", apply("neg", small), large, a)


def _is_truth(x: View) -> bool:
    return x.op in COMPARISONS


def _count(axes: Iterable[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


_RULES: dict[str, list[Callable[..., Any]]] = {
    "add": [
        _either_way(lambda a, b: b.number == 0 and a),
        _either_way(lambda a, b: _fuses(b, a) and apply("fma", *b.operands, a)),
    ],
    "sub": [
        lambda a, b: b.number == 0 and a,
        lambda a, b: a.number == 0 and apply("neg", b),
        lambda a, b: _fuses(b, a) and _subtract_product(a, b),
        lambda a, b: _fuses(a, b) and apply("fma", *a.operands, apply("neg", b)),
    ],
    "mul": [
        _either_way(lambda a, b: b.number == 0 and b),
        _either_way(lambda a, b: b.number == 1 and a),
        _either_way(_scale_a_side),
    ],
    "div": [
        lambda a, b: a.number == 0 and b.number is None and a,
        lambda a, b: abs(math.frexp(b.number or 0)[0]) == 0.5 and apply("mul", a, 1 / b.number),
    ],
    "neg": [
        lambda a: a.op == "neg" and a.operands[0],
        lambda a: a.op == "mul" and _scale_a_side(constant(-1), a),
    ],
    "ne": [lambda a, b: b.number == 0 and _is_truth(a) and a],
    "where": [
        lambda test, a, b: test.number is not None and (a if test.number else b),
        lambda test, a, b: a == b and a,
    ],
}


def reduce(op: str, x: View, over: Sequence[Axis]) -> View:
    varying = [axis for axis in over if axis in x.axes]
    if op == "sum" and x.op == "mul" and varying:
        result = define(op, x.operands, inner=varying)
    else:
        result = define(op, [x], inner=varying) if varying else x
    if (repeats := _count(over) // _count(varying)) > 1 and op in ("sum", "product"):
        return apply("mul" if op == "sum" else "pow", result, repeats)
    return result


def assemble(shape: Sequence[int], parts: Sequence[tuple[Piece, View]]) -> View:
    """An array of this shape, which the parts cover between them."""
    if len({value for _, value in parts}) == 1 and parts[0][1].number is not None:
        return parts[0][1]
    if len(parts) == 1:
        return parts[0][1]
    kept = [axis for axis in axes_of(shape) if axis.size > 1]
    pieces = tuple(
        Piece(tuple(a for a in axes if a.size > 1), tuple(index[a.number] for a in kept))
        for (axes, index), _ in parts
    )
    made = node("assemble", [a.size for a in kept], [value for _, value in parts], detail=pieces)
    return View(made, tuple(map(Index.along, kept)))


def gather(source: View, indices: Sequence[View]) -> View:
    """`source[*indices]`, where they are within its axes."""
    if not (axes := sorted(source.axes)):
        return source
    stored = define("copy", [source])
    if source.indices == stored.indices and source.node.shape == stored.node.shape:
        stored = source
    # The array is named by its first element, so that it varies along none of the result's axes.
    array = View(stored.node, (Index(),) * len(axes))
    return define("gather", [array, *(indices[axis.number] for axis in axes)])


def wrapped(index: View, size: int) -> tuple[View, View]:
    """An index as Python reads it, made safe; and whether it was within the size."""
    if index.op == "position" and index.node.shape[0] <= size:
        return index, constant(1)
    index = apply("where", apply("lt", index, 0), apply("add", index, size), index)
    within = apply("mul", apply("le", 0, index), apply("lt", index, size))
    return apply("where", within, index, 0), within


def argsort(x: View, along: Axis) -> View:
    """Ascending and stable."""
    if along not in x.axes:
        return position(along)
    return define("argsort", [x], [*sorted(x.axes - {along}), along])
