"""ATen's elementwise operators as formulas, with PyTorch's promotion of types."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import Operand, View, apply, cast, constant
from lit_models.compiler.ir.operations import FROM_C
from lit_models.compiler.trace.storage import Storages, computes_in, dtype_of, shape_of

_SAME_NAME = "mul neg abs sqrt exp expm1 log log1p tanh lt le eq ne where"
_TESTS = {"lt", "le", "gt", "ge", "eq", "ne", "isnan", "signbit"}
_LOGICAL = {f"logical_{name}" for name in ("and", "or", "xor", "not")}
_BITWISE = {f"bitwise_{name}" for name in ("and", "or", "xor", "not")}
_COPIES = {"clone", "_to_copy"}
_DIVISIONS = {"div", "floor_divide", "remainder", "fmod"}
COMPUTED_TYPES = torch.float32, torch.bool, torch.int64, torch.int32


def elementwise(name: str, held: Storages, out: Tensor, *args: Any, **options: Any) -> None:
    tensors = [x for x in (*args, *options.values()) if isinstance(x, Tensor)]
    views, factors = held.read_together(*tensors)
    unread, dtype = iter(views), _operand_type(name, out, args)

    def operand(x: Any) -> Any:
        if isinstance(x, Tensor):
            return cast(next(unread), dtype)
        return constant(x, dtype) if isinstance(x, int | float) else x

    if name in _COPIES:
        operands, options = [operand(args[0])], {}
    elif name == "where":
        operands = [cast(next(unread), DType.BOOL), *map(operand, args[1:])]
    else:
        operands = list(map(operand, args))
    if name in _DIVISIONS and dtype.is_integer:
        held.checks.forbid(apply("eq", operands[1], 0), "a whole number is divided by zero")
    value = FORMULAS[name](*operands, **{key: operand(x) for key, x in options.items()})
    held.define(out.view(shape_of(factors)), cast(value, dtype_of(out.dtype)))


def _operand_type(name: str, out: Tensor, args: Any) -> DType:
    """The type in which PyTorch computes. Arithmetic on truth values is done on whole numbers."""
    dtype = torch.result_type(args[0], args[-1]) if name in _TESTS else out.dtype
    if dtype not in COMPUTED_TYPES:
        raise computes_in(dtype)
    takes_truths = name in {*_LOGICAL, *_BITWISE, *_COPIES, "where"}
    return DType.INT32 if dtype == torch.bool and not takes_truths else dtype_of(dtype)


def _scaled(x: View, alpha: View | None) -> View:
    return apply("mul", x, alpha) if alpha else x


def _lerp(start: View, end: View, weight: View) -> View:
    if weight.number == 1:
        return end
    return apply("add", start, apply("mul", weight, apply("sub", end, start)))


def is_simple_exponent(n: float) -> bool:
    """Whether such a power is made of products and a square root."""
    return abs(n) <= 8 and 2 * n % 1 == 0


def _power(x: View, exponent: View) -> View:
    if x.dtype.is_integer:
        return _whole_power(x, exponent)
    if (n := exponent.number) is None or not is_simple_exponent(n):
        return apply("pow", x, exponent)
    result = apply("sqrt", x) if n % 1 else constant(1)
    for _ in range(int(abs(n))):
        result = apply("mul", result, x)
    return apply("div", 1, result) if n < 0 else result


def _whole_power(x: View, exponent: View) -> View:
    """By squaring. A negative power is 0, but for those of 1 and -1."""
    result, square = constant(1, x.dtype), x
    for bit in range(max(1, bounds_of(exponent).high.bit_length())):
        is_set = apply("ne", apply("and", exponent, 1 << bit), 0)
        result = apply("where", is_set, apply("mul", result, square), result)
        square = apply("mul", square, square)
    vanishes = apply("and", apply("lt", exponent, 0), apply("ne", apply("abs", x), 1))
    return apply("where", vanishes, 0, result)


def _clamp(x: View, min: View | None = None, max: View | None = None) -> View:
    x = apply("max", x, min) if min else x
    return apply("min", x, max) if max else x


def _overshoots(rest: View, y: View) -> View:
    """Whether C's remainder has another sign than Python's."""
    return apply("where", apply("lt", y, 0), apply("lt", 0, rest), apply("lt", rest, 0))


def _fmod(x: View, y: View) -> View:
    if x.dtype.is_float:
        return apply("fmod", x, y)
    return apply("sub", x, apply("mul", apply("quotient", x, y), y))


def _remainder(x: View, y: View) -> View:
    if x.dtype.is_integer:
        return apply("mod", x, y)
    rest = apply("fmod", x, y)
    return apply("where", _overshoots(rest, y), apply("add", rest, y), rest)


def _divide(x: View, y: View, rounding_mode: str | None = None) -> View:
    quotient = apply("quotient" if x.dtype.is_integer else "div", x, y)
    if rounding_mode != "floor":
        return _rounded("trunc", quotient) if rounding_mode else quotient
    rest = _fmod(x, y)
    too_high = cast(_overshoots(rest, y), x.dtype)
    if x.dtype.is_integer:
        return apply("sub", quotient, too_high)
    whole = apply("round", apply("div", apply("sub", x, rest), y))  # The quotient was rounded.
    return apply("where", apply("ne", y, 0), apply("sub", whole, too_high), quotient)


def _rounded(op: str, x: View, decimals: View | None = None) -> View:
    if x.dtype.is_integer:
        return x
    scale = 10**decimals.number if decimals else 1
    return apply("div", apply(op, apply("mul", x, scale)), scale)


def _softplus(x: View, beta: Operand = 1, threshold: Operand = 20) -> View:
    scaled = apply("mul", x, beta)
    smooth = apply("div", apply("softplus", scaled), beta)
    return apply("where", apply("lt", threshold, scaled), x, smooth)


def _sign(x: View) -> View:
    return apply("sub", cast(apply("lt", 0, x), x.dtype), cast(apply("lt", x, 0), x.dtype))


def _ignoring_nan(op: str, x: View, y: View) -> View:
    return apply(f"f{op}" if x.dtype.is_float else op, x, y)


FORMULAS: dict[str, Callable[..., View]] = {
    **{name: partial(apply, name) for name in (*_SAME_NAME.split(), *FROM_C)},
    **{name: partial(_rounded, name) for name in ("floor", "ceil", "trunc", "round")},
    **{f"f{op}": partial(_ignoring_nan, op) for op in ("max", "min")},
    **{
        f"{kind}_{op}": partial(apply, op)
        for kind in ("logical", "bitwise")
        for op in ("and", "or", "xor")
    },
    **dict.fromkeys(["logical_not", "bitwise_not"], lambda x: apply("xor", x, -1)),
    **dict.fromkeys(["bitwise_left_shift", "__lshift__"], partial(apply, "shift_left")),
    **dict.fromkeys(["bitwise_right_shift", "__rshift__"], partial(apply, "shift_right")),
    **dict.fromkeys(["maximum", "clamp_min"], partial(apply, "max")),
    **dict.fromkeys(["minimum", "clamp_max"], partial(apply, "min")),
    **dict.fromkeys(_COPIES, lambda x: x),
    "add": lambda x, y, alpha=None: apply("add", x, _scaled(y, alpha)),
    "sub": lambda x, y, alpha=None: apply("sub", x, _scaled(y, alpha)),
    "rsub": lambda x, y, alpha=None: apply("sub", y, _scaled(x, alpha)),
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "fmod": _fmod,
    "remainder": _remainder,
    "signbit": lambda x: apply("lt", apply("bits", x) if x.dtype.is_float else x, 0),
    "reciprocal": partial(apply, "div", 1),
    "rsqrt": lambda x: _power(x, constant(-0.5)),
    "pow": _power,
    "log2": lambda x: apply("div", apply("log", x), math.log(2)),
    "log10": lambda x: apply("div", apply("log", x), math.log(10)),
    "sigmoid": lambda x: apply("div", 1, apply("add", apply("exp", apply("neg", x)), 1)),
    "softplus": _softplus,
    "relu": lambda x: apply("max", x, 0),
    "sign": _sign,
    "lerp": _lerp,
    "clamp": _clamp,
    "gt": lambda x, y: apply("lt", y, x),
    "ge": lambda x, y: apply("le", y, x),
    "isnan": lambda x: apply("ne", x, x),
}
"""Each gets the operator's arguments, with views of one type in place of tensors and numbers."""
