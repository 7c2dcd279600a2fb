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


def decomposition(operator: OpOverload) -> Callable[..., Any] | None:
    """A function that computes the operator with simpler ones, if there is one."""
    if operator.namespace == "prims":
        return getattr(operator, "impl_aten", None)
    return _OURS.get(operator.overloadpacket.__name__) or decomposition_table.get(operator)


def one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """Stands in for PyTorch's own, which takes the values into Python to check them."""
    if num_classes < 0:
        raise Uncompilable("it lets one_hot count the classes", "Give it num_classes")
    within = (tensor >= 0) & (tensor < num_classes)
    torch._assert_async(within.all(), f"one_hot gets a class outside its {num_classes}")
    return (tensor.unsqueeze(-1) == torch.arange(num_classes)).long()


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
    places = _spread(torch.arange(x.shape[dim], dtype=torch.int32), dim, x.shape)
    return torch.where(found, places, x.shape[dim] - 1).amin(dim, keepdim).long()


def _extreme(extreme: Any, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return extreme(x)
    return extreme(x, dim, keepdim), _first_place(extreme, x, dim, keepdim)


def _kth_value(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    parts = (part.narrow(dim, k - 1, 1) for part in x.topk(k, dim, largest=False))
    return tuple(part if keepdim else part.squeeze(dim) for part in parts)


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.flatten(), 0)[0]
    middle = _kth_value(x, (x.shape[dim] + 1) // 2, dim, keepdim)
    largest = x.max(dim, keepdim)
    return tuple(a.where(largest[0].isnan(), b) for a, b in zip(largest, middle, strict=True))


def _distances(x: Tensor, y: Tensor, p: float, mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), p, -1)


def _spread(index: Tensor, dim: int, shape: Sequence[int]) -> Tensor:
    """A vector that lies along one dimension, repeated along the others of a shape."""
    sizes = list(shape)
    sizes[dim] = index.numel()
    return index.reshape(-1, *[1] * (len(shape) - 1 - dim % len(shape))).expand(sizes)


def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    return x.gather(dim, _spread(index.long(), dim, x.shape))


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    terms = source if alpha == 1 else alpha * source
    return x.scatter_add(dim, _spread(index.long(), dim, x.shape), terms)


def _index_copy(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return x.scatter(dim, _spread(index, dim, x.shape), source)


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


def _everywhere(extreme: Any, x: Tensor, dim: Any = (), keepdim: bool = False) -> Tensor:
    return extreme(x != 0, () if dim is None else dim, keepdim)


def _logit_loss(x: Tensor, y: Tensor, weight: Any = None, pos: Any = None, mode: int = 1) -> Tensor:
    loss = (1 - y) * x + softplus(-x) * (1 if pos is None else 1 + (pos - 1) * y)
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
    "kthvalue": _kth_value,
    "median": _median,
    "index_select": _index_select,
    "_cdist_forward": _distances,
    "flip": _flip,
    "roll": _roll,
    "constant_pad_nd": _pad,
    "convolution": _convolution,
    "avg_pool2d": _average_pool,
    "max_pool2d_with_indices": _max_pool,
    "index_add": _index_add,
    "index_copy": _index_copy,
    "fill": lambda x, value: torch.empty_like(x).copy_(torch.as_tensor(value)),
    "zero": torch.zeros_like,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "binary_cross_entropy_with_logits": _logit_loss,
}
