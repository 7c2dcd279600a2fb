"""Operators in terms of simpler ones, where PyTorch's own table has none that suits."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload

from lit_models.compiler.refusal import Uncompilable


def decomposition(operator: OpOverload) -> Callable[..., Any] | None:
    if operator.namespace == "prims":
        return getattr(operator, "impl_aten", None)
    return _OURS.get(operator.overloadpacket.__name__) or decomposition_table.get(operator)


def positions(x: Tensor, dim: int) -> Tensor:
    """0, 1, 2 and so on along a dimension, ready to broadcast against `x`."""
    return torch.arange(x.shape[dim]).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _variance(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    total = (x - _mean(x, dim, True)).square().sum(dim, keepdim)
    return total / max(0, x.numel() // total.numel() - (1 if correction is None else correction))


def _first_place(extreme: Any, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    if dim is None:
        return _first_place(extreme, x.flatten(), 0).view([1] * x.ndim if keepdim else [])
    found = (x == extreme(x, dim, True)) | x.isnan()
    return torch.where(found, positions(x, dim), x.shape[dim]).amin(dim, keepdim)


def _extreme(extreme: Any, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return extreme(x)
    return extreme(x, dim, keepdim), _first_place(extreme, x, dim, keepdim)


def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return tuple(part.narrow(dim, 0, k) for part in x.sort(dim, largest))


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.flatten(), 0)[0]
    middle = [part.narrow(dim, (x.shape[dim] - 1) // 2, 1) for part in x.sort(dim)]
    return tuple(part if keepdim else part.squeeze(dim) for part in middle)


def _cumsum(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    terms, order = x.movedim(dim, -1).unsqueeze(-2), torch.arange(x.shape[dim])
    return terms.where(order <= order[:, None], 0).sum(-1, dtype=dtype).movedim(-1, dim)


def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    return torch.ops.aten.index(x, [*[None] * (dim % x.ndim), index.view(-1)])


def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    for dim in dims:
        x = _index_select(x, dim, torch.arange(x.shape[dim] - 1, -1, -1))
    return x


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, *, add: bool = False) -> Tensor:
    dim %= x.ndim
    if index.shape[:dim] + index.shape[dim + 1 :] != x.shape[:dim] + x.shape[dim + 1 :]:
        raise Uncompilable("it scatters into a part of a tensor", "Use torch.where")
    for k in range(index.shape[dim]):
        value = source.narrow(dim, k, 1) if isinstance(source, Tensor) else source
        here = positions(x, dim) == index.narrow(dim, k, 1)
        x = torch.where(here, x + value if add else value, x).to(x.dtype)
    return x


def _index_put(x: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Tensor:
    chosen = {dim: index for dim, index in enumerate(indices) if index is not None}
    masks = [(dim, index) for dim, index in chosen.items() if index.dtype == torch.bool]
    if len(masks) == len(chosen) == values.numel() == 1:
        dim, mask = masks[0]
        here, values = mask[(..., *[None] * (x.ndim - dim - mask.ndim))], values.view(())
    elif all(index.numel() == 1 for index in chosen.values()):
        here = torch.ones((), dtype=torch.bool)
        for dim, index in chosen.items():
            here = here & (positions(x, dim) == index.view(()) % x.shape[dim])
        kept = [1 if dim in chosen else size for dim, size in enumerate(x.shape)]
        values = values.expand_as(torch.ops.aten.index(x, indices)).reshape(kept)
    else:
        raise Uncompilable("it assigns to a list of places", "Use slices, or torch.where")
    return torch.where(here, x + values if accumulate else values, x)


def _logical(function: Callable[..., Tensor], *args: Any) -> Tensor:
    tensors = list(map(torch.as_tensor, args))
    if any(tensor.dtype != torch.bool for tensor in tensors):
        raise Uncompilable("it works on the bits of whole numbers", "Use arithmetic")
    return function(*tensors)


def _everywhere(extreme: Any, x: Tensor, dim: Any = (), keepdim: bool = False) -> Tensor:
    return extreme(x != 0, () if dim is None else dim, keepdim)


def _cross_entropy(x: Tensor, y: Tensor, weight: Any = None, pos: Any = None, mode: int = 1) -> Any:
    loss = (1 - y) * x + torch.nn.functional.softplus(-x) * (
        1 if pos is None else 1 + (pos - 1) * y
    )
    loss = loss if weight is None else loss * weight
    return loss if mode == 0 else loss.mean() if mode == 1 else loss.sum()


_OURS: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _variance,
    "argmax": partial(_first_place, torch.amax),
    "argmin": partial(_first_place, torch.amin),
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "any": partial(_everywhere, torch.amax),
    "all": partial(_everywhere, torch.amin),
    "topk": _topk,
    "median": _median,
    "cumsum": _cumsum,
    "index_select": _index_select,
    "flip": _flip,
    "scatter": _scatter,
    "scatter_add": partial(_scatter, add=True),
    "index_put": _index_put,
    "fill": lambda x, value: torch.empty_like(x).copy_(torch.as_tensor(value)),
    "zero": torch.zeros_like,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "binary_cross_entropy_with_logits": _cross_entropy,
    **{
        f"bitwise_{name}": partial(_logical, getattr(torch, f"logical_{name}"))
        for name in ("and", "or", "xor", "not")
    },
}
