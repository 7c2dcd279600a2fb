"""Keeps `functools` caches from being filled with a tensor's numbers at the wrong moment.

A trace runs on made-up weights, and the walk runs before the rule does. So either may fill a cache
only with what is computed without the tensors that were already there.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from threading import get_ident
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from lit_models.compiler.refusal import Uncompilable

CachedFunction = type(cache(int))
INSTEAD_OF_A_CACHE = "Compute it in every timestep, or keep it as a weight"
_FORMS = torch.Size, torch.dtype, torch.device, int


class _OnlyNewTensors(TorchFunctionMode):
    """Refuses to read more of an earlier tensor than its form."""

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[int, Tensor] = {}

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if function is Tensor.item or type(result) not in _FORMS:
            self.check((args, kwargs))
        self._made |= {id(x): x for x in tree_leaves(result) if isinstance(x, Tensor)}
        return result

    def check(self, values: Any) -> None:
        if any(isinstance(x, Tensor) and id(x) not in self._made for x in tree_leaves(values)):
            raise Uncompilable("it caches what it computes from a tensor", INSTEAD_OF_A_CACHE)


def fill_property(owner: object, name: str) -> None:
    """Compute a cached property if that is safe. Otherwise its first use looks like a change."""
    with suppress(Uncompilable, Exception), _OnlyNewTensors():
        getattr(owner, name)


def stand_in(cached: Any) -> Callable[..., Any]:
    """A cached function that this thread first tries out without its cache."""
    tracing, is_trying = get_ident(), False

    def careful(*args: Any, **options: Any) -> Any:
        nonlocal is_trying
        if get_ident() == tracing and not is_trying:  # It may call itself.
            is_trying = True
            try:
                with _OnlyNewTensors() as mode:
                    mode.check(cached.__wrapped__(*args, **options))
            finally:
                is_trying = False
        return cached(*args, **options)

    return careful
