"""The table of ATen's basic operators. `decompositions` reduces the others to these."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from lit_models.compiler.ir import arrays
from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import Piece, View, apply, cast, position
from lit_models.compiler.ir.indices import Axis, Index, axes_of
from lit_models.compiler.trace import indexing
from lit_models.compiler.trace.elementwise import FORMULAS, elementwise
from lit_models.compiler.trace.storage import Storages, dtype_of, positions

_LOW_WORD, _LARGEST_INT32 = 2**32 - 1, 2**31 - 1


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
    if not all(tensor.numel() for tensor in tensors):
        held.define(out, None)
        return
    views, factors = held.read_together(*tensors)
    dtype = dtype_of(out.dtype)
    views = [cast(cast(x, dtype), DType.INT32 if dtype is DType.BOOL else dtype) for x in views]
    term = apply("mul", *views) if len(views) == 2 else views[0]
    over = [axis for dim in sorted(dims) for axis in factors[dim]]
    shape = [1 if axis in over else axis.size for axes in factors for axis in axes]
    held.define(out.view(shape), cast(arrays.reduce(op, term, over), dtype))


def _scan(combine: str, held: Storages, out: Tensor, x: Tensor, dim: int, **_: Any) -> None:
    terms = cast(held.read(x), dtype_of(out.dtype))
    held.define(out, arrays.scan(combine, terms, axes_of(x.shape or [1])[dim]))


def _cat(held: Storages, out: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> None:
    parts, first = [], 0
    for tensor in (tensor for tensor in tensors if tensor.numel()):
        index = list(map(Index.along, axes := axes_of(tensor.shape)))
        index[dim] = index[dim].shifted(first)
        parts.append((Piece(axes, tuple(index)), cast(held.read(tensor), dtype_of(out.dtype))))
        first += tensor.shape[dim]
    held.define(out, arrays.assemble(out.shape, parts))


def _sort(
    held: Storages,
    out: tuple[Tensor, Tensor],
    x: Tensor,
    dim: int = -1,
    descending: bool = False,
    **_: Any,
) -> None:
    """Give as many of the sorted values as `out` has room for. Equal ones keep their order."""
    values, indices = held.read(x), positions(x.shape)
    axis, count = axes_of(x.shape)[dim], out[0].shape[dim]
    *minor, major = _sort_keys(values)
    if minor:  # A stable sort by the high words keeps the order that the low words gave.
        indices[dim] = earlier = _order(minor[0], axis, axis.size, descending)
        indices[dim] = _order(arrays.gather(major, indices), axis, count, descending)
        indices[dim] = arrays.gather(earlier, indices)
    else:
        indices[dim] = _order(major, axis, count, descending)
    held.define(out[0], arrays.gather(values, indices))
    held.define(out[1], indices[dim])


def _topk(
    held: Storages, out: Any, x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any
) -> None:
    _sort(held, out, x, dim, largest)


def _sort_keys(x: View) -> list[View]:
    """Numbers of 32 bits that sort as the values do. NaN is the largest, as in PyTorch."""
    if x.dtype.is_float:
        size = apply("and", apply("bits", x), _LARGEST_INT32)
        signed = apply("where", apply("lt", x, 0), apply("neg", size), size)
        return [cast(apply("where", apply("ne", x, x), _LARGEST_INT32, signed), DType.INT64)]
    x = cast(x, DType.INT64)
    if max(map(abs, bounds_of(x))) <= _LARGEST_INT32 + 1:
        return [x]
    return [apply("sub", apply("and", x, _LOW_WORD), 2**31), apply("shift_right", x, 32)]


def _order(key: View, axis: Axis, count: int, descending: bool) -> View:
    """The places of the first `count` keys. A key is packed with its place, to break ties."""
    key = apply("xor", key, -1) if descending else key
    packed = apply("or", apply("shift_left", key, 32), position(Index.along(axis)))
    places = apply("and", arrays.least(packed, axis, count), _LOW_WORD)
    return apply("min", places, axis.size - 1)  # So that its bounds are known.


OPERATORS: dict[str, Callable[..., None]] = {
    **{name: partial(elementwise, name) for name in FORMULAS},
    "sum": partial(_reduction, "sum"),
    "prod": partial(_reduction, "product"),
    "amax": partial(_reduction, "largest"),
    "amin": partial(_reduction, "smallest"),
    **dict.fromkeys(["bmm", "mm", "mv", "dot"], _matrix_product),
    "cumsum": partial(_scan, "add"),
    "cumprod": partial(_scan, "mul"),
    "cat": _cat,
    "sort": _sort,
    "topk": _topk,
    "gather": indexing.gather,
    "index": indexing.index,
    "index_put": indexing.index_put,
    "scatter": indexing.scatter,
    "scatter_add": partial(indexing.scatter, reduce="add"),
    "scatter_reduce": indexing.scatter,
}
"""Each gets the storages, the operator's real result, and then its arguments."""
