"""An array of three axes, or a list of matrices, as trials one after another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.arrays.choice import (
    CLEARLY_SMOOTHER,
    channel_names,
    choose_time_axis,
    place,
    smoothness,
    timed_lengths,
    times_beside,
)
from datamodules.readers.arrays.timing import clock_beside
from datamodules.readers.arrays.variable import Numbers, Variable
from datamodules.readers.clocks import named_unit
from datamodules.readers.options import ReadingOptions

_MOST_SAMPLED, _MOST_COMPARED = 2**24, 64


def has_three_axes(array: Numbers) -> bool:
    return not array.time_first and sum(length > 1 for length in array.shape) == 3


def unstacked(
    path: Path, array: Numbers, variables: Sequence[Variable], options: ReadingOptions
) -> Numbers:
    long = [axis for axis, length in enumerate(array.shape) if length > 1]
    shape = [array.shape[axis] for axis in long]
    trial, time, channel = _order(path, array, long, variables, options)
    steps, clock = shape[time], clock_beside(array, shape[time], variables)

    def read(_: int) -> Iterator[np.ndarray]:
        for piece in array.read(long[trial]):
            piece = piece.reshape(len(piece), *np.delete(shape, trial))
            yield (piece if time < channel else piece.swapaxes(1, 2)).reshape(-1, shape[channel])

    note = (
        f"Took {shape} for {shape[trial]:,} trials of {steps:,} timesteps and "
        f"{shape[channel]:,} channels; --data.time_axis names another axis as time."
    )
    notes = [note]
    if not options.expected and _seem_swapped(array, long, trial, time):
        notes.append(
            f"warning: the {shape[trial]:,} trials vary together as channels do, and the channels "
            "do not. If they are swapped, save the array as [trials, timesteps, channels]."
        )
    return Numbers(
        array.name,
        (shape[trial] * steps, shape[channel]),
        read,
        time_first=True,
        notes=lambda: [*array.notes(), *notes],
        times=clock and (lambda rows: clock(rows % steps)),
        trials=lambda rows: rows // steps,
        padded=True,
        obeys_time_axis=True,
    )


def _seem_swapped(array: Numbers, long: list[int], trial: int, time: int) -> bool:
    """Channels keep their covariance from one half of the time to the other. Trials do not."""
    shape = [array.shape[axis] for axis in long]
    if math.prod(shape[1:]) > _MOST_SAMPLED:
        return False
    head = next(array.read(long[0])).reshape(-1, *shape[1:]).real
    head = np.moveaxis(head, (trial, time), (0, 2))[:_MOST_COMPARED, :_MOST_COMPARED]
    if min(head.shape) < 5:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(np.nan_to_num(head.astype(float), posinf=0, neginf=0))
        return _constancy(steps) > max(0.8, _constancy(steps.swapaxes(0, 1)) + 0.4)


def _constancy(values: np.ndarray) -> float:
    """How alike the covariances along axis 0 are in the two halves of axis 2."""
    pairs = np.triu_indices(len(values), 1)
    halves = (half.reshape(len(values), -1) for half in np.array_split(values, 2, axis=2))
    return float(np.nan_to_num(np.corrcoef([np.corrcoef(half)[pairs] for half in halves])[0, 1]))


def joined(
    path: Path, array: Numbers, variables: Sequence[Variable], options: ReadingOptions
) -> Numbers:
    """The trials may differ in length. `time_axis` counts the axes of one."""
    parts, shapes = array.parts, [part.shape for part in array.parts]
    varies = [len(set(lengths)) > 1 for lengths in zip(*shapes, strict=False)]
    if {len(shape) for shape in shapes} != {2} or all(varies):
        raise InputError(
            f"{place(path, array)} holds arrays that are not trials of the same channels, such as "
            f"{list(min(shapes))} and {list(max(shapes))}.\nSave matrices with one size in common."
        )
    if any(varies) and options.time_axis not in (None, varies.index(True)):
        raise InputError(
            f"{place(path, array)} has trials that differ along axis {varies.index(True)}.\n"
            "Leave out --data.time_axis."
        )
    axis, notes = (
        (varies.index(True), [])
        if any(varies)
        else choose_time_axis(path, replace(parts[0], name=array.name), variables, options)
    )
    lengths = [shape[axis] for shape in shapes]
    trials = np.repeat(np.arange(len(parts)), lengths)
    steps = np.concatenate([np.arange(length) for length in lengths])
    clock = clock_beside(array, max(lengths), variables)
    times = clock and clock(steps)
    for beside in times_beside(array, variables):
        if [part.size for part in beside.parts] == lengths:
            times = np.concatenate([part.whole() for part in beside.parts]).astype(float)
            times *= named_unit(beside.name) or 1
    return Numbers(
        array.name,
        (len(trials), shapes[0][1 - axis]),
        lambda _: (piece for part in parts for piece in part.read(axis)),
        time_first=True,
        notes=lambda: [
            f'Took each of the {len(parts):,} parts of "{array.name}" for a trial.',
            *notes,
        ],
        times=None if times is None else times.take,
        trials=trials.take,
        obeys_time_axis=True,
    )


def _order(
    path: Path,
    array: Numbers,
    long: list[int],
    variables: Sequence[Variable],
    options: ReadingOptions,
) -> tuple[int, ...]:
    """The axes of trials, time and channels: in that order, as far as nothing says otherwise."""
    shape = [array.shape[axis] for axis in long]
    orders = [o for o in permutations(range(3)) if options.time_axis in (None, o[1])]
    orders.sort(key=lambda order: (order[1] != 1, order[1] != 2, order[0] > order[2]))
    widths = [len(names) for names in channel_names(array, variables, labels_too=False)]
    # Labels that are all different hardly belong to trials.
    labels = channel_names(array, variables, labels_too=True)
    widths += [len(names) for names in labels if len(set(names)) == len(names)]
    for width in [len(options.expected) * (not options.columns), *widths]:
        orders = [order for order in orders if shape[order[2]] == width] or orders
    timed = [order for order in orders if shape[order[1]] in timed_lengths(array, variables)]
    orders = timed or orders
    if options.time_axis is None and not timed and math.prod(shape[1:]) <= _MOST_SAMPLED:
        head = next(array.read(long[0])).reshape(-1, *shape[1:])
        smooth = [smoothness(head, axis) for axis in range(3)]
        if max(smooth) > smooth[orders[0][1]] + CLEARLY_SMOOTHER:
            raise InputError(
                f"{place(path, array)} has the shape {shape}, and changes most smoothly along axis "
                f"{np.argmax(smooth)}, so it may not be [trials, timesteps, channels].\n"
                "Say which axis is time, counting from 0, with --data.time_axis."
            )
    return orders[0]
