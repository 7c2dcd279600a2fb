"""The schemes, their constants, and the ranking that pruning follows."""

from typing import NamedTuple

from torch import Tensor

SCHEMES = "somatic", "analytic", "simultaneous", "decay", "slow"
SOMATIC, ANALYTIC, SIMULTANEOUS, DECAY, SLOW = range(5)
LEAST_DIVISOR = 0.002
PRUNING_DECAY, COACTIVITY_RATE = 3.0, 0.2
"""Both are multiples of the recurrent rate."""
LEAST_TRACE = 2.0**-24
"""A trace below float32's resolution of one spike is zero. Compiled code skips such neurons."""


class BalanceOptions(NamedTuple):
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


def weakest(dendritic: Tensor, coactivity: Tensor, alive: Tensor | None, share: float) -> Tensor:
    """1 for the share of connections that matter least, unless a neuron makes them onto itself."""
    if alive is not None:
        coactivity = coactivity * alive[..., None] * alive[..., None, :]
    scores = dendritic.abs() * coactivity.unsqueeze(-2)
    ranks = scores.flatten(-3).argsort(stable=True).argsort().view_as(scores)
    pruned = (ranks < round(share * dendritic.shape[-3:].numel())).float()
    pruned.diagonal(dim1=-3, dim2=-1).zero_()
    return pruned
