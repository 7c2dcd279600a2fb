"""Vectors of 16 lanes for Numba.

LLVM maps them onto whatever registers the processor has. Writing the vectors out, instead of hoping
that a loop is vectorised, fixes the order of every sum and so keeps results exact across runs.
Operators work between vectors, and between a vector and a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Floats = Any
"""In compiled code, 16 float32."""


class _Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"{element}x{LANES}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


_FLOATS, _WORDS = _Vector(types.float32), _Vector(types.uint32)
_IR_FLOATS, _IR_WORDS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))


def _lanewise(vector: _Vector, result: Any, emit: Callable[..., Any], *operands: Any) -> Any:
    """An intrinsic that spreads any numbers among its operands over the lanes, then emits code."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def as_vector(value: Any, kind: Any) -> Any:
            if isinstance(kind, _Vector):
                return value
            empty = context.get_value_type(vector)(ir.Undefined)
            number = context.cast(builder, value, kind, vector.element)
            first = builder.insert_element(empty, number, ir.IntType(32)(0))
            return builder.shuffle_vector(first, empty, _IR_WORDS(None))

        return emit(builder, *map(as_vector, values, signature.args))

    return result(*operands), generate


def _define_operator(operation: Any, instructions: dict[_Vector, str]) -> None:
    def vector_of(left: Any, right: Any) -> _Vector | None:
        operands = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
        return next((vector for vector in instructions if operands == {vector}), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type
        _, generate = _lanewise(vector, vector, getattr(ir.IRBuilder, instructions[vector]))
        return generate(context, builder, signature, values)

    type_callable(operation)(lambda context: vector_of)
    for operands in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(operation, *operands)(lower)


for _name, _instructions in {
    "add": {_FLOATS: "fadd", _WORDS: "add"},
    "sub": {_FLOATS: "fsub", _WORDS: "sub"},
    "mul": {_FLOATS: "fmul", _WORDS: "mul"},
    "truediv": {_FLOATS: "fdiv"},
    "and": {_WORDS: "and_"},
    "lshift": {_WORDS: "shl"},
    "rshift": {_WORDS: "lshr"},
}.items():
    _define_operator(getattr(operator, f"__{_name}__"), _instructions)
    _define_operator(getattr(operator, f"__i{_name}__"), _instructions)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_IR_FLOATS, [_IR_FLOATS] * len(values))
        symbol = f"llvm.{name}.v{LANES}f32"
        function = cgutils.get_or_insert_function(builder.module, signature, symbol)
        return builder.call(function, values)

    return emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 16], unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _IR_FLOATS.as_pointer()), align=4)

    return (_FLOATS(array, types.intp), generate) if _holds_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + 16] = value, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _IR_FLOATS.as_pointer()), align=4)

    return (types.void(array, types.intp, _FLOATS), generate) if _holds_floats(array) else None


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values))

    return (types.float32(array, types.intp), generate) if _holds_floats(array) else None


@intrinsic
def tail(_: Any, array: Any, index: Any) -> Any:
    """array[index:], unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        view.data = _address(context, builder, signature, values)
        view.nitems = builder.sub(view.nitems, values[1])
        view.shape = cgutils.pack_array(builder, [view.nitems])
        return view._getvalue()

    return (
        (array(array, types.intp), generate) if _holds_floats(array) and array.ndim == 1 else None
    )


@intrinsic
def floats(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _lanewise(_FLOATS, _FLOATS, lambda _, vector: vector, number)


@intrinsic
def muladd(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where there is one."""
    return _lanewise(_FLOATS, _FLOATS, _llvm("fmuladd"), a, b, c)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _lanewise(_FLOATS, _FLOATS, _llvm("sqrt"), x)


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, which is never so for NaN."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(_FLOATS, _FLOATS, emit, a, b, then, otherwise)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, taken pairwise."""

    def emit(builder: Any, x: Any) -> Any:
        for distance in 8, 4, 2, 1:
            partners = _IR_WORDS([lane ^ distance for lane in range(LANES)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _lanewise(_FLOATS, types.float32, emit, x)


@intrinsic
def signed_value(_: Any, x: Any) -> Any:
    """Words read as signed integers, converted to floats."""
    return _lanewise(_WORDS, _FLOATS, lambda builder, x: builder.sitofp(x, _IR_FLOATS), x)


@intrinsic
def to_bits(_: Any, x: Any) -> Any:
    return _lanewise(_FLOATS, _WORDS, lambda builder, x: builder.bitcast(x, _IR_WORDS), x)


@intrinsic
def from_bits(_: Any, x: Any) -> Any:
    return _lanewise(_WORDS, _FLOATS, lambda builder, x: builder.bitcast(x, _IR_FLOATS), x)
