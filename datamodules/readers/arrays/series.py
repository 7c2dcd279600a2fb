"""From a file's variables to checked blocks of the wanted channels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from datamodules.readers.arrays.trials import has_three_axes, joined, unstacked
from datamodules.readers.arrays.variable import REAL_KINDS, Numbers, Variable
from datamodules.readers.channels import positions, unique
from datamodules.readers.options import FILL_THE_GAP, JUDGED_ROWS, MOST_CHANNELS, ReadingOptions
from datamodules.readers.roles import Reason, Roles


def read_series(
    path: Path, variables: Sequence[Variable], options: ReadingOptions
) -> Iterator[Block]:
    array, variable_notes = choose_variable(path, variables, options.variable)
    where = place(path, array)
    if not array.shape:
        raise InputError(f"{where} is a single number.\nChoose an array with --data.variable.")
    if array.parts and len(array.shape) > 2:
        array = joined(path, array, variables, options)
    elif has_three_axes(array):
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
    names = next((list(names) for names in lists if len(names) == width), [""] * width)
    blocks = (_as_matrix(piece, where) for piece in array.read(axis))
    head = [next(blocks)]
    while sum(map(len, head)) < JUDGED_ROWS and (more := next(blocks, None)) is not None:
        head.append(more)
    first = head[0] if len(head) == 1 else np.vstack(head)
    if array.plain:  # Asking for every channel turns the guesses off.
        chosen = (
            positions(options.columns, unique(names), where) if options.columns else range(width)
        )
        options = replace(options, columns=tuple(unique(names)[c] for c in chosen), time_axis=0)
    roles = Roles(
        where, names, first[:JUDGED_ROWS], options, dict.fromkeys(array.texts, Reason.LABEL)
    )
    notes += roles.notes()
    for column in set(roles.channels) & array.texts.keys():
        raise InputError(f'{where} has text in column "{names[column]}".\nLeave it out.')

    row, last, everything = 0, -1, roles.channels == list(range(width))
    for matrix in chain([first], blocks):
        rows, row = np.arange(row, row + len(matrix)), row + len(matrix)
        values = matrix if everything else matrix.take(roles.channels, axis=1)
        block = _placed(roles.block(values, matrix.T.__getitem__), array, rows)._replace(
            notes=notes
        )
        if block.keys is not None and roles.key is not None and roles.key in array.texts:
            block = block._replace(keys=array.texts[roles.key][block.keys.astype(int)])
        if array.kept:
            block, rows = block.rows(kept := array.kept(rows)), rows[kept]
        if array.kept or len(array.breaks):
            begins = np.isin(rows, array.breaks) | (np.diff(rows, prepend=last) > 1)
            block, last = block._replace(begins=begins), rows[-1] if len(rows) else last
        if array.kept and not kept.all():
            block = block._replace(notes=[*notes, f"Left out the rows in which {array.why}."])
        if not block.listed and not np.isfinite(block.values).all():
            block = _with_gaps(block, rows, where, options, array.padded)
        yield block


def _placed(block: Block, array: Numbers, rows: np.ndarray) -> Block:
    """What the file says beside an array wins over the array's own columns."""
    if array.times and not (block.listed and block.times is not None):
        block = block._replace(times=array.times(rows))
    return block._replace(trials=array.trials(rows).astype(np.int64)) if array.trials else block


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
