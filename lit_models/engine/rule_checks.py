"""Trying one timestep of a rule, so that a slip in it is named before a run starts."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import torch
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor
from torch.overrides import TorchFunctionMode

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.torch_backend import moments
from lit_models.rule import drive
from lit_models.synapses.tensors import PerSynapse, check_lies_on

_ROUNDING = 1e-6


@torch.no_grad()
def check_definition(network: Network, chunk: Chunk) -> None:
    rule, declared = type(network.rule).__name__, network.blueprint
    for name, sides in declared.sides.items():
        shape = declared.weights[name][0]
        for size, populations in zip((shape[0], shape[-1]), sides, strict=True):
            if populations and size != sum(declared.populations.get(p, 0) for p in populations):
                raise InputError(
                    f'{rule}.build puts {" and ".join(populations)} along an axis of "{name}" that '
                    f"has size {size}.\nName populations of that size, from {declared.populations}."
                )
    with _Delays() as delays:
        first = _timestep(network, chunk)
    for name, group in declared.synapses.items():
        if group.longest_delay > 1 and name in delays.ignored - delays.used:
            rank_zero_only(print)(
                f'warning: "{name}" has delays, but drive gets no history, so they have no effect. '
                "Give it now.history(population).",
                file=sys.stderr,
            )
    again = _timestep(network, chunk)
    for (method, name), values in first.items():
        if ((values - again.get((method, name), values)).abs() > _ROUNDING * values.norm()).any():
            raise InputError(
                f'{rule}.{method} gives another "{name}" when a timestep is repeated, so a run '
                "could not resume exactly.\nDeclare what it remembers with add_state, and take "
                "random numbers from now.noise."
            )


@torch.no_grad()
def recordable(network: Network, chunk: Chunk, learning: bool) -> dict[str, Tensor]:
    """Each weight, measure and activity, as it is in a chunk's first timestep from rest."""
    rest = network.resting_state()
    now = next(moments(network, Request(chunk.part(0, 1), rest, learning, (), None, {}, True)))
    activity = network.respond(now, rest)
    known = network.weights | network.measure(now, activity) | activity
    return {name: x for name, x in known.items() if name not in network.blueprint.pasts.values()}


def _timestep(network: Network, chunk: Chunk) -> dict[tuple[str, str], Tensor]:
    """A copy of the state and the changes that the first timestep gives, by method and name."""
    rule = type(network.rule).__name__

    def check(method: str, given: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> None:
        for name in sorted(given.keys() & wanted.keys()):
            if (shape := given[name].shape) != wanted[name].shape:
                raise InputError(
                    f'{rule}.{method} gives "{name}" the shape {list(shape)}.\nIt should be '
                    f"{list(wanted[name].shape)}, where the first axis is the replicas."
                )

    before = _Declared(network.resting_state(), f"{rule} reads before", "add_state")
    now = next(moments(network, Request(chunk, before, True, (), None, {}, True)))
    now.noise = _Declared(now.noise, f"{rule} reads now.noise", "add_noise")
    now.targets = _Declared(now.targets, f"{rule} reads now.targets", "add_target")
    activity = network.respond(now, before)
    for name in sorted(before.keys() - activity.keys()):
        raise InputError(
            f'{rule}.respond does not return "{name}".\nReturn every population and all state.'
        )
    check("respond", activity, before)
    changes = network.rule.plasticity(now, activity)
    for name in sorted(changes.keys() - network.weights.keys()):
        raise InputError(
            f'{rule}.plasticity changes "{name}", which is not a weight.\n'
            f"Declare it in build, or choose from: {', '.join(network.weights)}."
        )
    check("plasticity", changes, network.weights)
    for name, group in network.blueprint.synapses.items():
        check_lies_on(group, changes.get(name))
    for name, values in network.rule.measure(now, activity).items():
        if values.shape[:1] != (replicas := len(network.ensemble.local),):
            check("measure", {name: values}, {name: torch.empty(replicas)})
    given = {("respond", name): activity[name] for name in before}
    given |= {("plasticity", name): change for name, change in changes.items()}
    return {key: values.to(torch.float32, copy=True) for key, values in given.items()}


class _Delays(TorchFunctionMode):
    """Notes the synapses on which `drive` gets a history, and those on which it gets none."""

    def __init__(self) -> None:
        super().__init__()
        self.used: set[str] = set()
        self.ignored: set[str] = set()

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is drive and len(args) == 2 and isinstance(args[0], PerSynapse):
            (self.used if args[1].ndim == 3 else self.ignored).add(args[0].group.name)
        return function(*args, **kwargs or {})


class _Declared(dict[str, Tensor]):
    """Answers an unknown name with the way to declare it."""

    def __init__(self, values: Mapping[str, Tensor], reader: str, method: str) -> None:
        super().__init__(values)
        self.reader, self.method = reader, method

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f'{self.reader}["{name}"], which is not declared.\nCall {self.method} for it in build.'
        )
