"""Filling missing values, block by block."""

from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError

MOST_WAITING = 2**24
"""The most values that may wait for a gap to close."""


def interpolate(blocks: Iterable[Block], path: Path) -> Iterator[Block]:
    """Straight lines across each channel's NaNs. At a trial's ends, the nearest value is held."""
    filled = 0

    def by_trial() -> Iterator[tuple[int | None, Block]]:
        nonlocal filled
        trial = None
        for block in blocks:
            filled += int((~np.isfinite(block.values)).sum())
            if block.trials is None or not len(block.trials):
                yield trial, block
                continue
            cuts = 1 + np.flatnonzero(np.diff(block.trials))
            for start, stop in pairwise([0, *cuts, len(block.trials)]):
                yield (trial := int(block.trials[start])), block.rows(slice(start, stop))

    block = None
    for _, group in groupby(by_trial(), itemgetter(0)):
        for block in _joined_up(map(itemgetter(1), group), path):
            yield block
    if block and filled:
        note = f"Interpolated {filled:,} missing value(s) in {path.name}."
        yield block.rows(slice(0))._replace(notes=[note])


def _joined_up(blocks: Iterable[Block], path: Path) -> Iterator[Block]:
    # `waiting` starts at the last row that was given out, so every open gap keeps its left end.
    waiting, given = None, 0
    for block in blocks:
        waiting = waiting.then(block) if waiting and len(waiting.values) else block
        rows, known = len(waiting.values), np.isfinite(waiting.values)
        open_rows = np.where(known.any(0), known[::-1].argmax(0), rows) if rows else [0]
        ready = rows - int(np.max(open_rows))
        if (rows - ready) * len(block.channels) > MOST_WAITING:
            channel = block.channels[int(np.argmax(open_rows))]
            raise _unfillable(path, channel, "a gap too long to fill")
        done = waiting.rows(slice(ready))._replace(values=_filled(waiting.values, ready))
        yield done.rows(slice(given, None))
        if ready:
            waiting, given = done.rows(slice(-1, None)).then(waiting.rows(slice(ready, None))), 1
    if waiting and (rows := len(waiting.values)):
        if not (has_values := np.isfinite(waiting.values).any(0)).all():
            where = "" if waiting.trials is None else f" in trial {waiting.trials[0]}"
            raise _unfillable(path, waiting.channels[int(has_values.argmin())], f"no values{where}")
        yield waiting._replace(values=_filled(waiting.values, rows)).rows(slice(given, None))


def _filled(values: np.ndarray, rows: int) -> np.ndarray:
    result = values[:rows].copy()
    for channel in np.flatnonzero(~np.isfinite(result).all(0)):
        known = np.flatnonzero(np.isfinite(values[:, channel]))
        result[:, channel] = np.interp(np.arange(rows), known, values[known, channel])
    return result


def _unfillable(path: Path, channel: str, cause: str) -> InputError:
    return InputError(
        f'{path}, channel "{channel}" has {cause}.\n'
        "Leave that channel out with --data.columns, or pass --data.missing mask."
    )
