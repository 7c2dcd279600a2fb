"""The offset and the scale of each channel, from the training rows."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

Scaling = Literal["overall", "channel", "none"]

_FEWEST_EVENTS = 20
"""A variance that rests on fewer rows than this says little about the rows to come."""
_RAREST_SHARE = 0.02


class Scales(NamedTuple):
    offset: np.ndarray
    scale: np.ndarray
    """Like `offset`: float64, per channel, in the data's own units. All zero if nothing varies."""
    constant: np.ndarray
    quiet: np.ndarray
    """Whether each channel varies, but in hardly any row."""
    counts: bool
    """Whether the values are counts of events."""


def fit_scales(
    blocks: Callable[[], Iterable[np.ndarray]], origin: np.ndarray, scaling: Scaling
) -> Scales:
    """`blocks` gives float64 rows relative to `origin`, with NaN for what is missing."""
    total, known, lowest, whole = 0.0, np.zeros(len(origin)), np.inf, True
    for block in blocks():
        total, known = total + np.nansum(block, axis=0), known + np.isfinite(block).sum(axis=0)
        lowest = np.fmin(lowest, np.fmin.reduce(block, axis=0))
        whole = whole and not (np.abs(block + origin - np.rint(block + origin)) > 0).any()
    mean = total / known.clip(min=1)
    second, fourth, moving = np.zeros((3, len(origin)))
    for block in blocks():
        squares = np.nan_to_num(np.square(block - mean), copy=False)
        second, fourth = second + squares.sum(axis=0), fourth + np.square(squares).sum(axis=0)
        moving += (block > lowest).sum(axis=0)
    variance, offset = second / known.clip(min=1), origin + mean

    # The number of rows of equal size that would give the same kurtosis.
    events = np.square(second) / np.where(fourth > 0, fourth, 1)
    constant = variance == 0
    quiet = ~constant & (
        np.maximum(events, moving) < np.minimum(_FEWEST_EVENTS, _RAREST_SHARE * known)
    )
    floor = (lowest + origin)[known > 0]
    counts = bool(whole and floor.size and floor.min() >= 0 and np.median(floor) == 0)
    if scaling == "none":
        return Scales(np.zeros_like(offset), np.ones_like(offset), constant, quiet, counts)
    if constant.all():
        return Scales(offset, variance, constant, quiet, counts)
    if scaling == "overall":
        variance = np.full_like(variance, variance.mean() + np.var(offset - offset[0]))
        return Scales(np.zeros_like(offset), np.sqrt(variance), constant, quiet, counts)
    # The others' scale keeps results free of the units.
    usual = np.median(
        variance[~constant & ~quiet] if (~constant & ~quiet).any() else variance[quiet]
    )
    variance = np.where(constant | quiet, np.maximum(variance, usual), variance)
    return Scales(offset, np.sqrt(variance), constant, quiet, counts)
