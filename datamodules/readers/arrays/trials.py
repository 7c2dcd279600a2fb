"""An array of three axes as trials, one after another."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.arrays.choice import channel_names, place
from datamodules.readers.arrays.timing import clock_beside
from datamodules.readers.arrays.variable import Numbers, Variable
from datamodules.readers.options import ReadingOptions

_CLEARLY = 0.3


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
    return Numbers(
        array.name,
        (shape[trial] * steps, shape[channel]),
        read,
        time_first=True,
        notes=lambda: [*array.notes(), note],
        times=clock and (lambda rows: clock(rows % steps)),
        trials=lambda rows: rows // steps,
        padded=True,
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
    for width in [len(options.expected) * (not options.columns), *widths]:
        orders = [order for order in orders if shape[order[2]] == width] or orders
    if options.time_axis is None and math.prod(shape[1:]) < 2**24:
        head = next(array.read(long[0])).real.reshape(-1, *shape[1:])
        smooth = [smoothness(head, axis) for axis in range(3)]
        if max(smooth) > smooth[orders[0][1]] + _CLEARLY:
            raise InputError(
                f"{place(path, array)} has the shape {shape}, and changes most smoothly along axis "
                f"{np.argmax(smooth)}, so it may not be [trials, timesteps, channels].\n"
                "Say which axis is time, counting from 0, with --data.time_axis."
            )
    return orders[0]


def smoothness(values: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis, once every axis has its mean taken out."""
    if values.shape[axis] < 8:
        return 0.0
    with np.errstate(all="ignore"):
        centred = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        for each in (each for each, length in enumerate(values.shape) if length >= 8):
            centred -= centred.mean(each, keepdims=True)
        centred = np.moveaxis(centred, axis, 0)
        return float(np.nan_to_num((centred[1:] * centred[:-1]).sum() / np.square(centred).sum()))
