"""What a MATLAB cell array or struct array stands for: trials, spike times, a matrix or names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from datamodules.readers import clocks
from datamodules.readers.arrays import spikes
from datamodules.readers.arrays.matlab import NOT_A_MATRIX
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable, pieces
from datamodules.readers.lists import names_a_unit
from datamodules.readers.options import ReadingOptions

_TRIALS = re.compile(r"trial|sweep|epoch", re.IGNORECASE)
_AS_ONE_ARRAY = "Save one array of [trials, timesteps, channels]."
_MATRIX_FOR_EACH_UNIT = f"has a matrix for each unit, and not for each trial.\n{_AS_ONE_ARRAY}"
_NO_TRIALS = f"is a grid of cells that do not make up trials.\n{_AS_ONE_ARRAY}"


class Leaf(NamedTuple):
    place: tuple[int, ...]
    """Its index in each of the arrays that hold it."""
    variable: Variable
    """Named by the fields that lead to it."""


def gathered(leaves: Iterable[Leaf], options: ReadingOptions) -> list[Variable]:
    """A variable for each field."""
    fields: dict[str, list[Leaf]] = defaultdict(list)
    for leaf in leaves:
        fields[leaf.variable.name].append(leaf)
    return [_variable(name, found, options) for name, found in fields.items()]


def _variable(name: str, leaves: list[Leaf], options: ReadingOptions) -> Variable:
    if len(leaves) == 1:
        return leaves[0].variable
    arrays = [leaf.variable for leaf in leaves if isinstance(leaf.variable, Numbers)]
    others = [leaf.variable for leaf in leaves if isinstance(leaf.variable, Other)]
    if not arrays or any(other.problem != EMPTY for other in others):
        size = sum(leaf.variable.size for leaf in leaves)
        return Other(
            name, NOT_A_MATRIX, lambda: [t for o in others for t in o.text() or [""]], size
        )
    first, unread = arrays[0], partial(pieces, np.empty(0))
    if not all(array.is_vector for array in arrays):
        if names_a_unit(name.partition(".")[0]) and "." in name and not _TRIALS.search(name):
            return Other(name, _MATRIX_FOR_EACH_UNIT, size=sum(array.size for array in arrays))
        return Numbers(name, (len(arrays), *first.shape), unread, parts=tuple(arrays))
    vectors = [array.whole() for array in arrays]
    if spikes.are_trains(vectors) and not options.rows_are_timesteps:
        return _counted(name, leaves, vectors, options)
    if len(arrays) == len(leaves) and first.size > 4 and _is_grid(index := _index(leaves)):
        return _from_grid(name, index.max(0) + 1, vectors, options)
    if len({len(v) for v in vectors}) > 1 or (_TRIALS.search(name) and first.size > 4):
        columns = [Numbers(name, (len(v), 1), partial(pieces, v[:, None])) for v in vectors]
        return Numbers(name, (len(arrays), first.size, 1), unread, parts=tuple(columns))
    matrix = np.array(vectors)
    return Numbers(name, matrix.shape, partial(pieces, matrix), parts=tuple(arrays))


def _index(leaves: list[Leaf]) -> np.ndarray:
    """[leaves, the axes along which they differ]"""
    depth = max(len(leaf.place) for leaf in leaves)
    index = np.array([(*leaf.place, *[0] * depth)[:depth] for leaf in leaves])
    return index[:, np.ptp(index, axis=0) > 0]


def _is_grid(index: np.ndarray) -> bool:
    return bool(index.shape[1] == 2 and len(index) == np.prod(index.max(0) + 1))


def _trial_axis(name: str, is_grid: bool, options: ReadingOptions) -> int | None:
    if is_grid and options.time_axis is not None:
        return 0 if options.time_axis == 2 else 1
    return 0 if _TRIALS.search(name.partition(".")[0]) else None


def _open_grid(
    name: str, shape: np.ndarray, vectors: list[np.ndarray], what: str, of: str
) -> Other:
    return Other(
        name,
        f"has {what} in a grid of {shape[0]} by {shape[1]}, which may be {of} by trials.\n"
        f"Pass --data.time_axis 1 if it is, or --data.time_axis 2 for trials by {of}.",
        size=sum(map(len, vectors)),
    )


def _from_grid(
    name: str, shape: np.ndarray, vectors: list[np.ndarray], options: ReadingOptions
) -> Variable:
    """A signal for each trial and channel. The channels of a trial are equally long."""
    numbers = np.arange(len(vectors)).reshape(shape)
    lengths = np.array([len(vector) for vector in vectors])[numbers]
    fitting = [axis for axis in (0, 1) if not np.ptp(lengths, axis=1 - axis).any()]
    if not fitting:
        return Other(name, _NO_TRIALS, size=int(lengths.sum()))
    axis = fitting[0] if len(fitting) == 1 else _trial_axis(name, True, options)
    if axis is None:
        return _open_grid(name, shape, vectors, "signals", "channels")
    rows: np.ndarray = numbers.T if axis else numbers
    trials = [np.column_stack([vectors[number] for number in row]) for row in rows]
    trial = np.repeat(np.arange(len(trials)), [len(each) for each in trials])
    return Numbers(
        name,
        (len(trial), rows.shape[1]),
        lambda _: iter(trials),
        time_first=True,
        trials=trial.take,
        obeys_time_axis=len(fitting) == 2,
        from_cells=True,
    )


def _counted(
    name: str, leaves: list[Leaf], trains: list[np.ndarray], options: ReadingOptions
) -> Variable:
    index = _index(leaves)
    filled = np.array([isinstance(leaf.variable, Numbers) for leaf in leaves])
    is_grid = _is_grid(index)
    trial_axis = _trial_axis(name, is_grid, options)
    if is_grid and trial_axis is None:
        return _open_grid(name, index.max(0) + 1, trains, "spike times", "units")
    trials = np.zeros(len(index), int) if trial_axis is None else index[:, trial_axis]
    index = index if trial_axis is None else np.delete(index, trial_axis, axis=1)
    # MATLAB counts from 1. An empty cell in a plain list is a silent unit, and in a tree no unit.
    labels = ["_".join(["unit", *map(str, place + 1)]) for place in index]
    units = list(dict.fromkeys(np.array(labels)[filled | (index.shape[1] < 2)].tolist()))
    found = [
        (int(trials[i]), units.index(labels[i]), train)
        for i, train in zip(np.flatnonzero(filled), trains, strict=True)
    ]
    unit = clocks.named_unit(name.rpartition(".")[2])
    made = spikes.counted(name, units, lambda: found, options, unit)
    if isinstance(made, Other):
        return made
    return replace(made, from_cells=True, obeys_time_axis=is_grid, numbered=index.shape[1] == 1)
