"""Makes PyTorch break ties as compiled code does: of equal values, the first wins."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _sort(input: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return torch.sort(input, dim=dim, descending=descending, stable=True)


def _argsort(*args: Any, **options: Any) -> Any:
    return _sort(*args, **options).indices


def _topk(input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    values, indices = (part.narrow(dim, 0, k).contiguous() for part in _sort(input, dim, largest))
    return torch.return_types.topk((values, indices))


def _kthvalue(input: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    parts = [part.narrow(dim, k - 1, 1) for part in _sort(input, dim)]
    values, indices = (part if keepdim else part.squeeze(dim) for part in parts)
    return torch.return_types.kthvalue((values, indices))


STABLE: dict[str, Callable[..., Any]] = {
    "sort": _sort,
    "argsort": _argsort,
    "topk": _topk,
    "kthvalue": _kthvalue,
}
"""The functions for which PyTorch promises no order, each with a version that has one."""
_REPLACED = {getattr(home, name): f for name, f in STABLE.items() for home in (torch, Tensor)}


class FirstWins(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = dict(kwargs or {})
        if function not in _REPLACED or "out" in options:
            return function(*args, **options)
        if "axis" in options:
            options["dim"] = options.pop("axis")
        return _REPLACED[function](*args, **options)
