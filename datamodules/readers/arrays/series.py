"""From a file's variables to checked blocks of the wanted channels."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from datamodules.cache import Block
from datamodules.errors import InputError
from datamodules.readers.arrays.choice import (
    channel_names,
    choose_time_axis,
    choose_variable,
    place,
)
from datamodules.readers.arrays.variable import REAL_KINDS, Variable
from datamodules.readers.channels import listed
from datamodules.readers.options import MOST_CHANNELS, ReadingOptions, unnamed_channels
from datamodules.readers.table.clocks import names_a_clock, rises_evenly, runs_like_a_clock
from datamodules.readers.table.headers import unique

_CLOCK_ROWS = 1000


def read_series(
    path: Path, variables: Sequence[Variable], options: ReadingOptions
) -> Iterator[Block]:
    array, variable_notes = choose_variable(path, variables, options.variable)
    where = place(path, array)
    if not array.shape:
        raise InputError(f"{where} is a single number.\nChoose an array with --data.variable.")
    axis, axis_notes = choose_time_axis(path, array, variables, options)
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
    if options.columns:
        columns = _positions(options.columns, names, where)
    else:
        clocks = _clocks(first[:_CLOCK_ROWS], names if named else [])
        columns = sorted(set(range(width)) - set(clocks))
        notes += [f'Left out channel "{names[clock]}": a clock or an index.' for clock in clocks]
    channels = [names[column] for column in columns] if named else numbers[: len(columns)]

    row, everything = 0, columns == list(range(width))
    for block in chain([first], blocks):
        values = block if everything else block.take(columns, axis=1)
        missing = ~np.isfinite(values)
        if missing.any() and options.missing != "interpolate":
            step, channel = np.unravel_index(missing.argmax(), missing.shape)
            raise InputError(
                f'{where}, row {row + step} (counting timesteps from 0), channel "'
                f'{channels[channel]}": {values[step, channel]} is not a finite number.\n'
                "Fill the gap, or pass --data.missing interpolate."
            )
        values[missing] = np.nan
        yield Block(values, channels, notes)
        row += len(values)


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

    def cells(column: int) -> list[str]:
        return [str(value) for value in head[:, column].tolist()]

    if names:
        called = (column for column, name in enumerate(names) if names_a_clock(name))
        clocks = [column for column in called if runs_like_a_clock(names[column], cells(column))]
    else:
        clocks = [0] if rises_evenly(cells(0)) else []
    return clocks if len(clocks) < head.shape[1] else []
