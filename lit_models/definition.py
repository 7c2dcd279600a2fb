"""Trying one timestep of a rule, so that a slip in it is named before a run starts."""

from collections.abc import Mapping

import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lit_models.backends import Request, moments
from lit_models.learner import Learner


@torch.no_grad()
def check_definition(learner: Learner, chunk: Chunk) -> None:
    rule, network = type(learner).__name__, learner.blueprint

    def check(method: str, given: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> None:
        for name in sorted(given.keys() & wanted.keys()):
            if (shape := given[name].shape) != wanted[name].shape:
                raise InputError(
                    f'{rule}.{method} gives "{name}" the shape {list(shape)}.\nIt should be '
                    f"{list(wanted[name].shape)}, where the first axis is the replicas."
                )

    for name, sides in network.sides.items():
        shape = network.weights[name][0]
        for size, populations in zip((shape[0], shape[-1]), sides, strict=True):
            if populations and size != sum(network.populations.get(p, 0) for p in populations):
                raise InputError(
                    f'{rule}.build puts {" and ".join(populations)} along an axis of "{name}" that '
                    f"has size {size}.\nName populations of that size, from {network.populations}."
                )
    before = learner.resting_state()
    now = next(moments(learner, Request(chunk, before, True, (), None, {}, True)))
    activity = learner.respond(now, before)
    for name in sorted(before.keys() - activity.keys()):
        raise InputError(
            f'{rule}.respond does not return "{name}".\nReturn every population and all state.'
        )
    check("respond", activity, before)
    changes = learner.plasticity(now, activity)
    for name in sorted(changes.keys() - learner.weights.keys()):
        raise InputError(
            f'{rule}.plasticity changes "{name}", which is not a weight.\n'
            f"Declare it in build, or choose from: {', '.join(learner.weights)}."
        )
    check("plasticity", changes, learner.weights)
    for name, values in learner.measure(now, activity).items():
        if values.shape[:1] != (replicas := len(learner.ensemble.local),):
            check("measure", {name: values}, {name: torch.empty(replicas)})
