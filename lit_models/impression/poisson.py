"""Counts of spikes, drawn from standard normal noise."""

import torch
from torch import Tensor

_MANY = 3.0
_TERMS = 12
"""Below a mean of `_MANY`, more than this many spikes have a chance of 2 in 100,000."""


def as_uniform(normal: Tensor) -> Tensor:
    """The normal distribution function, to within 0.00015 (Page, 1977)."""
    return torch.sigmoid(normal * (1.5976 + 0.070566 * normal * normal))


def poisson(mean: Tensor, normal: Tensor) -> Tensor:
    """By inverting the distribution for a few spikes, and from its first three moments for many."""
    level, term = as_uniform(normal), (-mean).exp()
    below, few = term, torch.zeros_like(mean)
    for count in range(1, _TERMS + 1):
        few = few + (level > below)
        term = term * mean * (1 / count)
        below = below + term
    many = mean + mean.sqrt() * normal + (normal * normal - 1) / 6
    return torch.where(mean < _MANY, few, many.round().clamp(min=0))


def bursts(mean: Tensor, size: Tensor, normal: Tensor, rounding: Tensor) -> Tensor:
    """Poisson events of `size` spikes on average, which makes `size` about the Fano factor."""
    return (poisson(mean / size, normal) * size + as_uniform(rounding).clamp(max=0.999)).floor()
