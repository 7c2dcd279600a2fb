"""ATen's operators that read or write at indices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lit_models.compiler.ir import arrays
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import View, apply, cast, constant
from lit_models.compiler.ir.indices import axes_of
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.storage import Storages, dtype_of, positions

_COMBINING = {"add": "add", "sum": "add", "multiply": "mul", "prod": "mul"}
_COMBINING |= {"amax": "max", "amin": "min"}


def gather(held: Storages, out: Tensor, x: Tensor, dim: int, index: Tensor, **_: Any) -> None:
    held.define(out, arrays.gather(held.read(x), _along(held, x, dim, index)))


def index(held: Storages, out: Tensor, x: Tensor, given: Sequence[Tensor | None]) -> None:
    held.define(out, arrays.gather(held.read(x), _advanced(held, x, given, out.shape)))


def scatter(
    held: Storages,
    out: Tensor,
    x: Tensor,
    dim: int,
    index: Tensor,
    source: Tensor | float,
    reduce: str | None = None,
    include_self: bool = True,
) -> None:
    if not include_self or reduce not in (None, *_COMBINING):
        raise Uncompilable("it scatters a mean, or leaves out the start", "Use scatter_add")
    if isinstance(source, Tensor):
        value = held.read(source[tuple(map(slice, index.shape))])
    else:
        value = constant(source, dtype_of(x.dtype))
    indices = _along(held, x, dim, index)
    _write(held, out, x, index.shape, indices, value, reduce and _COMBINING[reduce])


def index_put(
    held: Storages,
    out: Tensor,
    x: Tensor,
    given: Sequence[Tensor | None],
    values: Tensor,
    accumulate: bool = False,
) -> None:
    (dim, mask), *others = ((k, index) for k, index in enumerate(given) if index is not None)
    if mask.dtype == torch.bool and not others and values.numel() == 1:
        here = held.read(mask[(..., *[None] * (x.ndim - dim - mask.ndim))].expand(x.shape))
        old = held.read(x)
        new = cast(held.read(values.view(())), old.dtype)
        new = apply(_on_truths("add", old), old, new) if accumulate else new
        held.define(out, apply("where", here, new, old))
        return
    shape = torch.ops.aten.index(x, given).shape
    indices = _advanced(held, x, given, shape)
    value = held.read(values.view(values.shape[-len(shape) :] if shape else ()).expand(shape))
    _write(held, out, x, shape, indices, value, "add" if accumulate else None)


def _write(
    held: Storages,
    out: Tensor,
    x: Tensor,
    shape: Sequence[int],
    indices: list[View],
    value: View,
    combine: str | None,
) -> None:
    result = held.read(x)
    if all(shape):
        value, combine = cast(value, result.dtype), combine and _on_truths(combine, result)
        result = arrays.scatter(x.shape, result, axes_of(shape), indices, value, combine)
    held.define(out, result)


def _on_truths(op: str, x: View) -> str:
    return ("or" if op in ("add", "max") else "and") if x.dtype is DType.BOOL else op


def _along(held: Storages, x: Tensor, dim: int, index: Tensor) -> list[View]:
    """The index in each dimension of `x`, for an operator that takes one along `dim`."""
    indices = positions(index.shape)
    indices[dim] = held.checks.index(held.read(index), x.shape[dim], from_end=False)
    return indices


def _advanced(
    held: Storages, x: Tensor, given: Sequence[Tensor | None], shape: Sequence[int]
) -> list[View]:
    """The index in each dimension of `x`, over the `shape` of `x[*given]`."""
    listed = [part for index in given for part in _without_mask(held, index)]
    chosen = {dim: index for dim, index in enumerate(listed) if index is not None}
    # The indices' dimensions take the place of theirs if those are neighbours, or else go first.
    first = min(chosen) if max(chosen) - min(chosen) < len(chosen) else 0
    last = first + len(shape) - x.ndim + len(chosen)
    others = iter(place for k, place in enumerate(positions(shape)) if not first <= k < last)
    trailing = (..., *[None] * (len(shape) - last))

    def checked(dim: int) -> View:
        index = held.read(chosen[dim][trailing].expand(shape))
        return held.checks.index(index, x.shape[dim], from_end=True)

    return [checked(dim) if dim in chosen else next(others) for dim in range(x.ndim)]


def _without_mask(held: Storages, index: Tensor | None) -> Sequence[Tensor | None]:
    if index is None or index.dtype not in (torch.bool, torch.uint8):
        return [index]
    if not held.is_constant(index):
        raise Uncompilable("it selects with a mask", "Multiply by the mask, or use torch.where")
    held.define(places := index.nonzero(), None)
    return places.unbind(1)
