"""Operators in terms of simpler ones, where PyTorch's own table has none that suits."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.nn.functional import pad, softplus

from lit_models.compiler.refusal import Uncompilable

_MOST_PAIRS = 2**24


def decomposition(operator: OpOverload) -> Callable[..., Any] | None:
    if operator.namespace == "prims":
        return getattr(operator, "impl_aten", None)
    return _OURS.get(operator.overloadpacket.__name__) or decomposition_table.get(operator)


def positions(x: Tensor, dim: int) -> Tensor:
    """0, 1, 2 and so on along a dimension, ready to broadcast against `x`."""
    return torch.arange(x.shape[dim]).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """PyTorch's own reads the values to check them. Here, indexing does."""
    if num_classes < 0:
        raise Uncompilable("it lets one_hot count the classes", "Give it num_classes")
    index, ones = tensor.unsqueeze(-1), torch.ones(num_classes, dtype=torch.int64)
    return (index == torch.arange(num_classes)) * ones[index]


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


def _kth_value(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    parts = (part.narrow(dim, k - 1, 1) for part in x.sort(dim))
    return tuple(part if keepdim else part.squeeze(dim) for part in parts)


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.flatten(), 0)[0]
    middle = _kth_value(x, (x.shape[dim] + 1) // 2, dim, keepdim)
    largest = x.max(dim, keepdim)
    return tuple(a.where(largest[0].isnan(), b) for a, b in zip(largest, middle, strict=True))


def _prefixes(x: Tensor, dim: int, rest: Any) -> Tensor:
    """A new last dimension has the terms up to each place, and then `rest`."""
    terms = x.unsqueeze(-1).transpose(dim % x.ndim, -1)
    return terms.where(torch.arange(x.shape[dim]) <= positions(x, dim).unsqueeze(-1), rest)


def _cumsum(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    return _prefixes(x, dim, 0).sum(-1, dtype=dtype)


def _distances(x: Tensor, y: Tensor, p: float, mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), p, -1)


def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    return torch.ops.aten.index(x, [*[None] * (dim % x.ndim), index.view(-1)])


def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    for dim in dims:
        x = _index_select(x, dim, torch.arange(x.shape[dim] - 1, -1, -1))
    return x


def _roll(x: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Tensor:
    if not dims:
        return _roll(x.flatten(), shifts, [0]).view(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        x = torch.cat(x.tensor_split([-shift % x.shape[dim]], dim)[::-1], dim)
    return x


def _pad(x: Tensor, widths: Sequence[int], value: float = 0) -> Tensor:
    padded = x.clone()
    for k, (left, right) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        rows = padded.movedim(-1 - k, 0)
        kept = rows[max(0, -left) : len(rows) + min(0, right)]
        ends = [x.new_full((max(0, n), *rows.shape[1:]), value) for n in (left, right)]
        padded = torch.cat([part.movedim(0, -1 - k) for part in (ends[0], kept, ends[1])], -1 - k)
    return padded


def _windows(x: Tensor, sizes: Any, stride: Any, padding: Any, dilation: Any, fill: Any) -> Tensor:
    """[..., *places, *sizes], over the last dimensions."""
    count = len(sizes)
    stride, padding, dilation = (np.broadcast_to(n, count) for n in (stride, padding, dilation))
    x = pad(x, padding[::-1].repeat(2).tolist(), value=fill)
    for size, step, gap in zip(sizes, stride.tolist(), dilation.tolist(), strict=True):
        x = x.unfold(-count, (size - 1) * gap + 1, step)[..., ::gap]
    return x


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    stride, padding, dilation, transposed, _, groups = options
    if transposed:
        return NotImplemented
    sizes, count = weight.shape[2:], weight.ndim - 2
    windows = _windows(x, sizes, stride, padding, dilation, 0).unflatten(1, (groups, 1, -1))
    terms = windows * weight.view(groups, -1, weight.shape[1], *[1] * count, *sizes)
    result = terms.sum([3, *range(-count, 0)]).flatten(1, 2)
    return result if bias is None else result + bias.view(-1, *[1] * count)


def _average_pool(x: Tensor, size: Any, stride: Any = (), padding: Any = 0, *unusual: Any) -> Any:
    if unusual:
        return NotImplemented
    return _windows(x, (size * 2)[:2], stride or size, padding, 1, 0).mean((-2, -1))


def _max_pool(
    x: Tensor, size: Any, stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil: bool = False
) -> Any:
    if ceil:
        return NotImplemented
    options = (size * 2)[:2], stride or size, padding, dilation
    windows = _windows(x, *options, -math.inf)
    numbers = torch.arange(x.shape[-2] * x.shape[-1]).view(x.shape[-2:])
    places = _windows(numbers, *options, 0).flatten(-2).expand(*windows.shape[:-2], -1)
    chosen = windows.flatten(-2).argmax(-1, keepdim=True)
    return windows.amax((-2, -1)), places.gather(-1, chosen).squeeze(-1)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, reduce: str | None = None) -> Any:
    """Every place is compared with every index."""
    dim %= x.ndim
    if index.shape[:dim] + index.shape[dim + 1 :] != x.shape[:dim] + x.shape[dim + 1 :]:
        raise Uncompilable("it scatters into a part of a tensor", "Use torch.where")
    if x.numel() * index.shape[dim] > _MOST_PAIRS:
        raise Uncompilable("it assigns to too many places", "Use slices, or torch.where")
    here = index.unsqueeze(-1).transpose(dim, -1) == positions(x, dim).unsqueeze(-1)
    source = torch.as_tensor(source, dtype=x.dtype)
    source = source[tuple(map(slice, index.shape))] if source.ndim else source.expand(index.shape)
    terms = source.unsqueeze(-1).transpose(dim, -1)
    if reduce == "add":
        return x + terms.where(here, 0).sum(-1).to(x.dtype)
    if reduce:
        return x * terms.where(here, 1).prod(-1).to(x.dtype)
    last = torch.where(here, torch.arange(index.shape[dim]), -1).amax(-1)
    return torch.where(last < 0, x, source.gather(dim, last.clamp(min=0)))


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
        places = torch.ops.aten.index(torch.arange(x.numel()).view(x.shape), indices)
        places, values = places.flatten(), values.expand_as(places).flatten()
        if accumulate:
            return x.flatten().scatter_add(0, places, values).view(x.shape)
        # With constant indices, this is worked out once.
        origin = torch.full([x.numel()], -1).scatter(0, places, torch.arange(len(places)))
        here, values = origin.view(x.shape) >= 0, values[origin.view(x.shape)]
    return torch.where(here, x + values if accumulate else values, x)


def _logical(function: Callable[..., Tensor], *args: Any) -> Tensor:
    tensors = list(map(torch.as_tensor, args))
    if any(tensor.dtype != torch.bool for tensor in tensors):
        raise Uncompilable("it works on the bits of whole numbers", "Use arithmetic")
    return function(*tensors)


def _everywhere(extreme: Any, x: Tensor, dim: Any = (), keepdim: bool = False) -> Tensor:
    return extreme(x != 0, () if dim is None else dim, keepdim)


def _cross_entropy(p: Tensor, y: Tensor, weight: Any = None, mode: int = 1) -> Tensor:
    loss = (y - 1) * (-p).log1p().clamp(min=-100) - y * p.log().clamp(min=-100)
    return _reduced(loss, weight, mode)


def _logit_loss(x: Tensor, y: Tensor, weight: Any = None, pos: Any = None, mode: int = 1) -> Tensor:
    loss = (1 - y) * x + softplus(-x) * (1 if pos is None else 1 + (pos - 1) * y)
    return _reduced(loss, weight, mode)


def _reduced(loss: Tensor, weight: Tensor | None, mode: int) -> Tensor:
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
    "kthvalue": _kth_value,
    "median": _median,
    "cumsum": _cumsum,
    "index_select": _index_select,
    "_cdist_forward": _distances,
    "flip": _flip,
    "roll": _roll,
    "constant_pad_nd": _pad,
    "convolution": _convolution,
    "avg_pool2d": _average_pool,
    "max_pool2d_with_indices": _max_pool,
    "scatter": _scatter,
    "scatter_add": partial(_scatter, reduce="add"),
    "index_put": _index_put,
    "fill": lambda x, value: torch.empty_like(x).copy_(torch.as_tensor(value)),
    "zero": torch.zeros_like,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "binary_cross_entropy": _cross_entropy,
    "binary_cross_entropy_with_logits": _logit_loss,
    **{
        f"bitwise_{name}": partial(_logical, getattr(torch, f"logical_{name}"))
        for name in ("and", "or", "xor", "not")
    },
}
