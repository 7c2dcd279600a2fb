"""From a file's variables to checked blocks of the wanted channels."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.arrays.choice import (
    channel_names,
    choose_time_axis,
    choose_variable,
    place,
)
from datamodules.readers.arrays.timing import with_timing
from datamodules.readers.arrays.trials import has_three_axes, unstacked
from datamodules.readers.arrays.variable import REAL_KINDS, Variable
from datamodules.readers.channels import listed
from datamodules.readers.clocks import (
    names_a_clock,
    numbers_trials,
    rises_evenly,
    runs_like_a_clock,
    seconds_per_unit,
)
from datamodules.readers.options import (
    FILL_THE_GAP,
    MOST_CHANNELS,
    ReadingOptions,
    unnamed_channels,
)
from datamodules.readers.table.headers import unique

_CLOCK_ROWS = 1000


def read_series(
    path: Path, variables: Sequence[Variable], options: ReadingOptions
) -> Iterator[Block]:
    array, variable_notes = choose_variable(path, variables, options.variable)
    where = place(path, array)
    if not array.shape:
        raise InputError(f"{where} is a single number.\nChoose an array with --data.variable.")
    if has_three_axes(array):
        array = unstacked(path, array, variables, options)
    axis, axis_notes = choose_time_axis(path, array, variables, options)
    array = with_timing(array, array.shape[axis], variables)
    width = math.prod(array.shape) // array.shape[axis]
    if width > MOST_CHANNELS:
        raise InputError(
            f"{where} has {width:,} channels, and the limit is {MOST_CHANNELS:,}.\n"
            "Check --data.time_axis, or save fewer channels."
        )
    notes = [*variable_notes, *axis_notes, *array.notes()]
    lists = channel_names(array, variables, labels_too=True)
    numbers = unnamed_channels(width)
    names = next((unique(list(names)) for names in lists if len(names) == width), numbers)
    named = names != numbers

    blocks = (_as_matrix(piece, where) for piece in array.read(axis))
    first = next(blocks)
    head = first[:_CLOCK_ROWS]
    clocks = _clocks(head, names if named else [])
    trials = [c for c in range(width) if numbers_trials(names[c], head[:, c])]
    if options.columns:
        columns = _positions(options.columns, names, where)
    else:
        aside = {c for c in clocks + trials if not (named and names[c] in options.expected)}
        columns = sorted(set(range(width)) - aside)
        notes += [f'Left out channel "{names[c]}": a clock or an index.' for c in sorted(aside)]
    channels = [names[column] for column in columns] if named else numbers[: len(columns)]
    units = {c: seconds_per_unit(names[c] * named, head[:, c]) for c in clocks if c not in columns}
    clock = next((c for c, unit in units.items() if unit), None)
    trial = next((c for c in trials if c not in columns), None)

    row, everything = 0, columns == list(range(width))
    for matrix in chain([first], blocks):
        rows, row = np.arange(row, row + len(matrix)), row + len(matrix)
        block = Block(matrix if everything else matrix.take(columns, axis=1), channels, notes)
        if array.times or clock is not None:
            times = array.times(rows) if array.times else units[clock] * matrix[:, clock]
            block = block._replace(times=times)
        if array.trials or trial is not None:
            labels = array.trials(rows) if array.trials else np.nan_to_num(matrix[:, trial])
            block = block._replace(trials=labels.astype(np.int64))
        if not np.isfinite(block.values).all():
            block = _with_gaps(block, rows, where, options, array.padded)
        yield block


def _with_gaps(
    block: Block, rows: np.ndarray, where: str, options: ReadingOptions, padded: bool
) -> Block:
    """Without the rows of NaN that pad the end of a short trial."""
    if padded and block.trials is not None:
        filled = np.where(np.isnan(block.values).all(1), -1, np.arange(len(rows)))
        starts = np.r_[0, 1 + np.flatnonzero(np.diff(block.trials))]
        last = np.maximum.reduceat(filled, starts).repeat(np.diff(starts, append=len(rows)))
        if not (kept := np.arange(len(rows)) <= last).all():
            block, rows = block.rows(kept), rows[kept]
            block = block._replace(notes=[*block.notes, "Left out the NaN at the ends of trials."])
    missing = ~np.isfinite(block.values)
    if missing.any() and options.missing == "error":
        step, channel = np.unravel_index(missing.argmax(), missing.shape)
        raise InputError(
            f'{where}, row {rows[step]} (counting timesteps from 0), channel "'
            f'{block.channels[channel]}": {block.values[step, channel]} is not a finite number.\n'
            f"{FILL_THE_GAP}."
        )
    block.values[missing] = np.nan
    return block


def _as_matrix(piece: np.ndarray, where: str) -> np.ndarray:
    """Always a copy, so that a block neither changes its source nor keeps it alive."""
    if piece.dtype.kind not in REAL_KINDS:
        raise InputError(
            f"{where} holds complex numbers.\n"
            "Save their magnitude, or their real and imaginary parts as separate channels."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(piece, np.float64, order="C").reshape(len(piece), -1)


def _positions(wanted: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """A name comes before a position that reads the same."""
    numbers = unnamed_channels(len(names))
    position = {name: i for known in (numbers, names) for i, name in enumerate(known)}
    if unknown := [name for name in wanted if name not in position]:
        raise InputError(
            f"{where} has no channel {listed(unknown)}; it has {listed(names, 20)}.\n"
            f"Give --data.columns these names, or positions from 0 to {len(names) - 1}."
        )
    columns = [position[name] for name in wanted]
    if len(set(columns)) < len(columns):
        raise InputError(f"--data.columns names a channel of {where} twice.\nName each once.")
    return columns


def _clocks(head: np.ndarray, names: Sequence[str]) -> list[int]:
    """By the rules for tables, so that a signal has the same channels in every format."""
    if names:
        called = (column for column, name in enumerate(names) if names_a_clock(name))
        clocks = [column for column in called if runs_like_a_clock(names[column], head[:, column])]
    else:
        clocks = [0] if rises_evenly(head[:, 0]) else []
    return clocks if len(clocks) < head.shape[1] else []
