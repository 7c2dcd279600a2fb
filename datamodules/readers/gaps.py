"""Filling missing values, block by block."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from datamodules.cache import Block
from datamodules.errors import InputError

MOST_WAITING = 2**24
"""The most values that may wait for a gap to close."""


def interpolate(blocks: Iterable[Block], path: Path) -> Iterator[Block]:
    """Straight lines across each channel's NaNs. At the two ends, the nearest value is held."""
    # `waiting` starts at the last row that was given out, so every open gap keeps its left end.
    waiting: np.ndarray | None = None
    given = filled = 0
    for block in blocks:
        channels, known = block.channels, np.isfinite(block.values)
        filled += int((~known).sum())
        waiting = block.values if waiting is None else np.vstack([waiting, block.values])
        known = np.isfinite(waiting)
        open_rows = (
            np.where(known.any(0), known[::-1].argmax(0), len(waiting)) if len(waiting) else [0]
        )
        ready = len(waiting) - int(np.max(open_rows))
        if (len(waiting) - ready) * len(channels) > MOST_WAITING:
            raise _unfillable(path, channels[int(np.argmax(open_rows))], "a gap too long to fill")
        lines = _filled(waiting, ready)
        yield Block(lines[given:ready], channels, block.notes)
        if ready:
            waiting, given = np.vstack([lines[ready - 1 : ready], waiting[ready:]]), 1
    if waiting is not None and len(waiting):
        if not (has_values := np.isfinite(waiting).any(0)).all():
            raise _unfillable(path, channels[int(has_values.argmin())], "no values")
        notes = [f"Interpolated {filled:,} missing value(s) in {path.name}."] if filled else []
        yield Block(_filled(waiting, len(waiting))[given:], channels, notes)


def _filled(values: np.ndarray, rows: int) -> np.ndarray:
    result = values[:rows].copy()
    for channel in np.flatnonzero(~np.isfinite(result).all(0)):
        known = np.flatnonzero(np.isfinite(values[:, channel]))
        result[:, channel] = np.interp(np.arange(rows), known, values[known, channel])
    return result


def _unfillable(path: Path, channel: str, cause: str) -> InputError:
    return InputError(
        f'{path}, channel "{channel}" has {cause}.\nLeave that channel out with --data.columns.'
    )
