"""What ATen's basic operators mean in the graph. `decompositions` reduces the others to these."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lit_models.compiler.functions import FROM_C
from lit_models.compiler.graph import Index, Piece, View, axes_of, constant, position
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.simplify import Operand, apply, argsort, assemble, gather, reduce, wrapped
from lit_models.compiler.storage import Storages, shape_of

_SAME_NAME = "mul neg abs sqrt floor ceil trunc exp expm1 log log1p tanh lt le eq ne where"


def _lerp(start: View, end: View, weight: View) -> View:
    if weight.number == 1:
        return end
    return apply("add", start, apply("mul", weight, apply("sub", end, start)))


def _power(x: View, exponent: View) -> View:
    if (n := exponent.number) is None or not (abs(n) <= 8 and 2 * n % 1 == 0):
        return apply("pow", x, exponent)
    result = apply("sqrt", x) if n % 1 else constant(1)
    for _ in range(int(abs(n))):
        result = apply("mul", result, x)
    return apply("div", 1, result) if n < 0 else result


def _clamp(x: View, min: View | None = None, max: View | None = None) -> View:
    x = apply("max", x, min) if min else x
    return apply("min", x, max) if max else x


def _overshoots(rest: View, y: View) -> View:
    """Whether C's remainder has another sign than Python's."""
    return apply("where", apply("lt", y, 0), apply("lt", 0, rest), apply("lt", rest, 0))


def _remainder(x: View, y: View) -> View:
    rest = apply("fmod", x, y)
    return apply("where", _overshoots(rest, y), apply("add", rest, y), rest)


def _divide(x: View, y: View, rounding_mode: str | None = None) -> View:
    quotient = apply("div", x, y)
    if rounding_mode != "floor":
        return apply("trunc", quotient) if rounding_mode else quotient
    rest = apply("fmod", x, y)  # Flooring the rounded quotient could be one too high.
    whole = apply("round", apply("div", apply("sub", x, rest), y))
    return apply("where", y, apply("sub", whole, _overshoots(rest, y)), quotient)


def _round(x: View, decimals: View | None = None) -> View:
    scale = 10 ** (decimals.number or 0) if decimals else 1
    return apply("div", apply("round", apply("mul", x, scale)), scale)


def _softplus(x: View, beta: Operand = 1, threshold: Operand = 20) -> View:
    scaled = apply("mul", x, beta)
    smooth = apply("div", apply("softplus", scaled), beta)
    return apply("where", apply("lt", threshold, scaled), x, smooth)


def _truth(x: View) -> View:
    return apply("ne", x, 0)


ELEMENTWISE: dict[str, Callable[..., View]] = {
    **{name: partial(apply, name) for name in (*_SAME_NAME.split(), *FROM_C)},
    "add": lambda x, y, alpha=1: apply("add", x, apply("mul", y, alpha)),
    "sub": lambda x, y, alpha=1: apply("sub", x, apply("mul", y, alpha)),
    "rsub": lambda x, y, alpha=1: apply("sub", y, apply("mul", x, alpha)),
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "round": _round,
    "signbit": lambda x: apply("lt", apply("copysign", 1, x), 0),
    "reciprocal": partial(apply, "div", 1),
    "rsqrt": lambda x: _power(x, constant(-0.5)),
    "pow": _power,
    "log2": lambda x: apply("div", apply("log", x), math.log(2)),
    "log10": lambda x: apply("div", apply("log", x), math.log(10)),
    "sigmoid": lambda x: apply("div", 1, apply("add", apply("exp", apply("neg", x)), 1)),
    "softplus": _softplus,
    "relu": lambda x: apply("max", x, 0),
    "sign": lambda x: apply("sub", apply("lt", 0, x), apply("lt", x, 0)),
    "lerp": _lerp,
    "clamp": _clamp,
    **dict.fromkeys(["maximum", "clamp_min"], partial(apply, "max")),
    **dict.fromkeys(["minimum", "clamp_max"], partial(apply, "min")),
    "gt": lambda x, y: apply("lt", y, x),
    "ge": lambda x, y: apply("le", y, x),
    "isnan": lambda x: apply("ne", x, x),
    "logical_not": lambda x: apply("eq", x, 0),
    "logical_and": lambda x, y: apply("mul", _truth(x), _truth(y)),
    "logical_or": lambda x, y: apply("max", _truth(x), _truth(y)),
    "logical_xor": lambda x, y: apply("ne", _truth(x), _truth(y)),
    **dict.fromkeys(["clone", "_to_copy"], lambda x, **_: x),
}


def converted(value: View, source: Tensor, to: torch.dtype) -> View:
    """Whole numbers and truth values are held as floats."""
    if to == torch.bool:
        return _truth(value)
    cut = source.is_floating_point() and not to.is_floating_point
    return apply("trunc", value) if cut else value


def elementwise(name: str, held: Storages, out: Tensor, *args: Any, **options: Any) -> None:
    tensors = [x for x in (*args, *options.values()) if isinstance(x, Tensor)]
    views, factors = held.read_together(*tensors)
    unread = iter(views)

    def operand(x: Any) -> Any:
        if isinstance(x, Tensor):
            return next(unread)
        return constant(x) if isinstance(x, int | float) else x

    value = ELEMENTWISE[name](*map(operand, args), **{k: operand(v) for k, v in options.items()})
    held.define(out.view(shape_of(factors)), converted(value, tensors[0], out.dtype))


def _reduction(
    op: str, held: Storages, out: Tensor, x: Tensor, dim: Any = (), *_: Any, **__: Any
) -> None:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    _reduce(op, held, out, [x], {d % x.ndim for d in dims if x.ndim})


def _matrix_product(held: Storages, out: Tensor, a: Tensor, b: Tensor) -> None:
    if b.ndim == 1:
        _reduce("sum", held, out, [a, b], {a.ndim - 1})
    else:
        _reduce("sum", held, out, [a.unsqueeze(-1), b.unsqueeze(-3)], {a.ndim - 1})


def _reduce(op: str, held: Storages, out: Tensor, tensors: list[Tensor], dims: set[int]) -> None:
    views, factors = held.read_together(*tensors)
    term = apply("mul", *views) if len(views) == 2 else views[0]
    over = [axis for dim in sorted(dims) for axis in factors[dim]]
    shape = [1 if axis in over else axis.size for axes in factors for axis in axes]
    held.define(out.view(shape), reduce(op, term, over))


def _cat(held: Storages, out: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> None:
    parts, first = [], 0
    for tensor in (tensor for tensor in tensors if tensor.numel()):
        index = list(map(Index.along, axes := axes_of(tensor.shape)))
        index[dim] = index[dim].shifted(first)
        parts.append((Piece(axes, tuple(index)), held.read(tensor)))
        first += tensor.shape[dim]
    held.define(out, assemble(out.shape, parts))


def _gather(held: Storages, out: Tensor, x: Tensor, dim: int, index: Tensor, **_: Any) -> None:
    indices = list(map(position, axes_of(out.shape)))
    indices[dim] = held.read(index)
    _take(held, out, x, indices)


def _index(held: Storages, out: Tensor, x: Tensor, given: Sequence[Tensor | None]) -> None:
    listed = [part for index in given for part in _without_mask(held, index)]
    chosen = {dim: index for dim, index in enumerate(listed) if index is not None}
    # The indices' dimensions take the place of theirs if those are neighbours, or else go first.
    first = min(chosen) if max(chosen) - min(chosen) < len(chosen) else 0
    last = first + out.ndim - x.ndim + len(chosen)
    others = iter(axis for axis in axes_of(out.shape) if not first <= axis.number < last)
    trailing = (..., *[None] * (out.ndim - last))
    indices = [
        held.read(chosen[dim][trailing].expand(out.shape))
        if dim in chosen
        else position(next(others))
        for dim in range(x.ndim)
    ]
    _take(held, out, x, indices)


def _without_mask(held: Storages, index: Tensor | None) -> Sequence[Tensor | None]:
    if index is None or index.dtype != torch.bool:
        return [index]
    if not held.is_constant(index):
        raise Uncompilable("it selects with a mask", "Multiply by the mask, or use torch.where")
    held.define(places := index.nonzero(), None)
    return places.unbind(1)


def _take(held: Storages, out: Tensor, x: Tensor, indices: list[View]) -> None:
    """Where PyTorch would raise for an index, the result is NaN, which a run notices."""
    safe, within = zip(*map(wrapped, indices, x.shape), strict=True)
    value = gather(held.read(x), safe)
    for test in within:
        value = apply("where", test, value, math.nan)
    held.define(out, value)


def _sort(
    held: Storages,
    out: tuple[Tensor, Tensor],
    x: Tensor,
    dim: int = -1,
    descending: bool = False,
    **_: Any,
) -> None:
    values, indices = held.read(x), list(map(position, axes_of(x.shape)))
    axis = axes_of(x.shape)[dim]
    if descending:  # Reversed before and after, ties keep their order and NaN comes first.
        backwards = list(map(Index.along, axes_of(x.shape)))
        backwards[dim] = Index.weighted([(backwards[dim], -1)], axis.size - 1)
        order = argsort(values.at(backwards), axis).at(backwards)
        indices[dim] = apply("sub", axis.size - 1, order)
    else:
        indices[dim] = argsort(values, axis)
    held.define(out[0], gather(values, indices))
    held.define(out[1], indices[dim])


OPERATORS: dict[str, Callable[..., None]] = {
    **{name: partial(elementwise, name) for name in ELEMENTWISE},
    "sum": partial(_reduction, "sum"),
    "prod": partial(_reduction, "product"),
    "amax": partial(_reduction, "largest"),
    "amin": partial(_reduction, "smallest"),
    **dict.fromkeys(["bmm", "mm", "mv", "dot"], _matrix_product),
    "cat": _cat,
    "gather": _gather,
    "index": _index,
    "sort": _sort,
}
"""Each gets the storages, the operator's real result, and then its arguments."""
