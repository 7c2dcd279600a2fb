"""Tensors with a value for each synapse, and how activity gets onto synapses and off them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from datamodules.errors import InputError
from lit_models.synapses.group import Synapses


class PerSynapse(Tensor):
    """[replicas, synapses]. What is computed from it remembers the group, so `drive` can tell."""

    group: Synapses

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*args, **kwargs or {})
            given = (*args, *(kwargs or {}).values())
            group = next((x.group for x in given if isinstance(x, cls)), None)
            if group is None or type(result) is not Tensor or result.shape[1:] != (len(group),):
                return result
            for argument in given:
                check_lies_on(group, argument)
            return per_synapse(result, group)


def per_synapse(values: Tensor, group: Synapses) -> PerSynapse:
    tagged = values.as_subclass(PerSynapse)
    tagged.group = group
    return tagged


def check_lies_on(group: Synapses, values: object) -> None:
    """Refuse the values of other synapses, which only happen to be as many."""
    other = values.group if isinstance(values, PerSynapse) else group
    if other is not group and other.digest != group.digest:
        raise InputError(
            f'the rule takes values of the synapses "{other.name}" for those of "{group.name}", '
            "which connect other neurons.\nKeep them apart, or give both the same pairs."
        )


def group_of(values: Tensor, function: str) -> Synapses:
    if not isinstance(values, PerSynapse):
        raise InputError(
            f"{function} gets a tensor of shape {list(values.shape)}, which lies on no synapses.\n"
            "Give it a weight from add_synapses, or something computed from one."
        )
    return values.group


def at_targets(group: Synapses, post: Tensor) -> Tensor:
    """For each synapse, the value of its target."""
    _check_shape(group, "post", post, group.targets, (2,))
    return post.index_select(1, group.indices(post.device)[0])


def at_sources(group: Synapses, pre: Tensor) -> Tensor:
    """For each synapse, the value of its source. From a history, the one that its delay brings."""
    _check_shape(group, "pre", pre, group.sources, (2, 3))
    _, sources, lags = group.indices(pre.device)
    if pre.ndim == 2:
        return pre.index_select(1, sources)
    if pre.shape[1] < group.longest_delay:
        raise InputError(
            f'"{group.name}" has delays of up to {group.longest_delay}, and gets a history of '
            f"{pre.shape[1]} timestep(s).\nDeclare that state with history={group.longest_delay}."
        )
    if lags is None:
        return pre[:, group.longest_delay - 1].index_select(1, sources)
    return pre[:, lags, sources]


def summed_by_target(group: Synapses, values: Tensor) -> Tensor:
    """[replicas, targets]: each target's sum over its synapses."""
    values = values.as_subclass(Tensor)
    totals = values.new_zeros(len(values), group.targets)
    # With indices of 32 bits, `index_add` takes twenty times as long.
    return totals.scatter_add(1, group.indices(values.device)[0].expand_as(values), values)


def _check_shape(group: Synapses, side: str, x: Tensor, size: int, ranks: tuple[int, ...]) -> None:
    if x.ndim not in ranks or x.shape[-1] != size:
        history = ", or a history of those" * (3 in ranks)
        raise InputError(
            f'"{group.name}" gets activity of shape {list(x.shape)} for its {side} side.\n'
            f"Give [replicas, {size}]{history}."
        )
