"""What the definition and the kernel share."""

from typing import NamedTuple

import torch
from torch import Tensor

SCHEMES = "somatic", "analytic", "simultaneous", "decay", "slow"
SOMATIC, ANALYTIC, SIMULTANEOUS, DECAY, SLOW = range(5)
LEAST_DIVISOR = 0.002
LEAST_TRACE = 2.0**-24
"""A trace below float32's resolution of one spike is zero. The kernel skips such neurons."""


class Options(NamedTuple):
    """Durations and rates are in timesteps."""

    scheme: int
    trace_decay: float
    spike_chance: float
    """ρδ."""
    final_stochasticity: float
    annealing: float
    relative_threshold: bool
    instant_inhibition: bool
    weight_decay: float
    update_every: int
    prunes: bool


def strongest(dendritic: Tensor, coactivity: Tensor, share: float) -> Tensor:
    """1 for the connections that pruning keeps: those onto the neuron itself, then the best."""
    scores = dendritic.abs() * coactivity.unsqueeze(-2)
    scores.diagonal(dim1=-3, dim2=-1).fill_(torch.inf)
    ranks = scores.flatten(-3).argsort(descending=True, stable=True).argsort().view_as(scores)
    return ((ranks < round(share * dendritic.shape[-3:].numel())) | scores.isinf()).float()
