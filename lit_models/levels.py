"""Sums for each level of a condition, such as a coherence, kept among a tally's other sums."""

import numpy as np
import torch
from torch import Tensor

_PREFIX = "at "


def sum_by_level(levels: np.ndarray, *columns: np.ndarray) -> dict[str, Tensor]:
    """`levels` is [samples], and each column [replicas, samples] or [samples]."""
    rows = np.stack(np.broadcast_arrays(*columns), 1).astype(float)
    return {
        f"{_PREFIX}{level!s}": torch.from_numpy(rows[..., levels == level].sum(2))
        for level in np.unique(levels)
    }


def by_level(means: dict[str, Tensor], columns: int) -> tuple[np.ndarray, tuple[Tensor, ...]]:
    """The levels in order, and [replicas, levels] for each column."""
    names = {float(name.removeprefix(_PREFIX)): name for name in means if name.startswith(_PREFIX)}
    levels = sorted(names)
    empty = means["loss"].new_zeros(len(means["loss"]), columns, 0)
    sums = torch.stack([means[names[level]] for level in levels], 2) if levels else empty
    return np.array(levels), sums.unbind(1)


def tuning_curves(levels: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [samples, neurons] activity, the levels in order and [neurons, levels] means."""
    unique = np.unique(levels)
    return unique, np.stack([rates[levels == level].mean(0) for level in unique], 1)
