"""Simplifies formulas, and drops whatever a closed gate or a zero mutes.

A rule looks only at the expression itself, never at what else uses it. So the rounding of a weight
does not depend on what is recorded beside it.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lit_models.compiler.ir import formulas
from lit_models.compiler.ir.arrays import count
from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import DType, Role
from lit_models.compiler.ir.formulas import Node, Operand, View, constant, define, table, typed
from lit_models.compiler.ir.indices import Axis
from lit_models.compiler.ir.operations import COMPARISONS, ELEMENTWISE, REDUCTIONS
from lit_models.compiler.ir.statements import Assert, Assign, Statement, Timestep

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *COMPARISONS)},
    **{name: getattr(np, name) for name in ("abs", "sqrt", "tanh", "exp", "log")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
}


def fold(timestep: Timestep) -> Timestep:
    return timestep.with_statements(filter(_has_effect, timestep.rewritten(folded).statements))


def _has_effect(statement: Statement) -> bool:
    if isinstance(statement, Assign):
        unchanged = statement.values == tuple(target.whole for target in statement.targets)
        return not (unchanged or (statement.change and statement.change.number == 0))
    return not (isinstance(statement, Assert) and statement.fails.number is False)


def folded(node: Node, args: list[View]) -> View | None:
    """The node's operation on these arguments, in its simplest form."""
    if node.op == "cast":
        return _cast(args[0], node.dtype)
    if node.op == "copy":
        return args[0]
    if node.op in ELEMENTWISE:
        return simplified(node.op, *args)
    if node.op in REDUCTIONS:
        return _reduce(node.op, args[0], node.inner_axes)
    if node.op == "assemble" and len(set(args)) == 1 and args[0].number is not None:
        return args[0]
    return None


def simplified(op: str, *operands: Operand) -> View:
    """An elementwise operation, in its simplest form."""
    args = typed(op, operands)
    if op in _ON_CONSTANTS and all(x.number is not None for x in args):
        with np.errstate(all="ignore"):
            value = _ON_CONSTANTS[op](*(np.array(x.number, x.dtype) for x in args))
        return constant(value, formulas.result_type(op, args))
    special = _FLOAT_RULES if args[-1].dtype is DType.FLOAT32 else _WHOLE_NUMBER_RULES
    for rule in *_RULES.get(op, ()), *special.get(op, ()):
        if simpler := rule(*args):
            return simpler
    return formulas.apply(op, *args)


def _cast(x: View, dtype: DType) -> View:
    if x.op == "position":
        return formulas.position(x.indices[0], dtype)
    if dtype.is_float or x.dtype is DType.BOOL:  # NumPy converts these as the processor does.
        if x.number is not None:
            return constant(x.number, dtype)
        if x.op == "buffer" and x.node.detail.role is Role.TABLE:
            return table(x.node.detail.values.astype(dtype)).at(x.indices)
    return formulas.cast(x, dtype)


def _reduce(op: str, x: View, over: Sequence[Axis]) -> View:
    varying = [axis for axis in over if axis in x.axes]
    repeats = count(over) // count(varying)
    if op == "product" and repeats > 1:
        return define(op, x.dtype, [x], inner=over)
    terms = x.operands if op == "sum" and x.op == "mul" else [x]
    result = define(op, x.dtype, terms, inner=varying) if varying else x
    return simplified("mul", result, repeats) if op == "sum" else result


def _either_way(rule: Callable[[View, View], Any]) -> Callable[[View, View], Any]:
    return lambda a, b: rule(a, b) or rule(b, a)


def _fuses(product: View, other: View) -> bool:
    """Whether to make one multiply-add. A product of fewer elements is better computed once."""
    return product.op == "mul" and product.axes >= other.axes


def _scale_a_side(factor: View, product: View) -> View | None:
    """rate × (post ⊗ pre) is (rate × post) ⊗ pre, which spares a pass over the matrix."""
    if product.op != "mul" or len(every := factor.axes | product.axes) < 2:
        return None
    a, b = sorted(product.operands, key=lambda x: count(x.axes | factor.axes))
    smaller = factor.axes | a.axes < every and product.axes == every
    return simplified("mul", simplified("mul", factor, a), b) if smaller else None


def _subtract_product(a: View, product: View) -> View:
    small, large = sorted(product.operands, key=lambda view: len(view.axes))
    return simplified("fma", simplified("neg", small), large, a)


def _truth_of_number(x: View, zero: View) -> View | None:
    """`float(test) != 0` is the test."""
    is_test = zero.number == 0 and x.op == "cast" and x.operands[0].dtype is DType.BOOL
    return x.operands[0] if is_test else None


def _never_above(a: View, b: View, by: int = 0) -> bool:
    return not a.dtype.is_float and bounds_of(a).high - bounds_of(b).low <= by


def _truth(value: bool) -> View:
    return constant(value, DType.BOOL)


# Each rule takes an operation's arguments, and gives a simpler view or something false.
_RULES: dict[str, list[Callable[..., Any]]] = {
    "add": [_either_way(lambda a, b: b.number == 0 and a)],
    "sub": [
        lambda a, b: b.number == 0 and a,
        lambda a, b: a.number == 0 and simplified("neg", b),
    ],
    "mul": [
        _either_way(lambda a, b: b.number == 0 and b),
        _either_way(lambda a, b: b.number == 1 and a),
    ],
    "neg": [lambda a: a.op == "neg" and a.operands[0]],
    "ne": [_truth_of_number],
    "where": [
        lambda test, a, b: test.number is not None and (a if test.number else b),
        lambda test, a, b: a == b and a,
    ],
}
_FLOAT_RULES: dict[str, list[Callable[..., Any]]] = {
    "add": [_either_way(lambda a, b: _fuses(b, a) and simplified("fma", *b.operands, a))],
    "sub": [
        lambda a, b: _fuses(b, a) and _subtract_product(a, b),
        lambda a, b: _fuses(a, b) and simplified("fma", *a.operands, simplified("neg", b)),
    ],
    "mul": [_either_way(_scale_a_side)],
    "div": [
        lambda a, b: a.number == 0 and b.number is None and a,
        lambda a, b: (
            abs(math.frexp(b.number or 0)[0]) == 0.5 and simplified("mul", a, 1 / b.number)
        ),
    ],
    "neg": [lambda a: a.op == "mul" and _scale_a_side(constant(-1), a)],
}
_WHOLE_NUMBER_RULES: dict[str, list[Callable[..., Any]]] = {
    "lt": [
        lambda a, b: _never_above(a, b, by=-1) and _truth(True),
        lambda a, b: _never_above(b, a) and _truth(False),
    ],
    "le": [
        lambda a, b: _never_above(a, b) and _truth(True),
        lambda a, b: _never_above(b, a, by=-1) and _truth(False),
    ],
    "max": [_either_way(lambda a, b: _never_above(b, a) and a)],
    "min": [_either_way(lambda a, b: _never_above(a, b) and a)],
    "and": [
        _either_way(lambda a, b: b.number == 0 and b),
        _either_way(lambda a, b: b.number is True and a),
    ],
    "or": [
        _either_way(lambda a, b: b.number == 0 and a),
        _either_way(lambda a, b: b.number is True and b),
    ],
}
