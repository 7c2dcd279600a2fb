"""Which variable is the recording, which axis is time, and what the channels are called."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.arrays.variable import REAL_KINDS, Numbers, Other, Variable, split_name
from datamodules.readers.clocks import names_trials
from datamodules.readers.options import ReadingOptions

TIME_NAME = re.compile(r"t|ts|time(s|_?stamps?|_?vec(tor)?|_m?s|_sec)?|index", re.IGNORECASE)
_CHANNELS_NAME = re.compile(r"(ch|chan|channel)_?(names?|labels?)|channels?|columns", re.IGNORECASE)
_LABELS_NAME = re.compile(r"labels?|names", re.IGNORECASE)
_WIDE = 4
"""An array with this many times as many columns as rows has time along its columns."""
_MOST_LISTED = 20


def place(path: Path, variable: Variable) -> str:
    """How an error begins."""
    return f'{path}, variable "{variable.name}"' if variable.name else str(path)


def choose_variable(
    path: Path, variables: Sequence[Variable], wanted: str | None
) -> tuple[Numbers, list[str]]:
    """The variable, and notes on the choice. A .npy's only array has no name to choose by."""
    nameless = [variable.name for variable in variables] == [""]
    found = _plausible(variables) if wanted is None or nameless else _named(variables, wanted)
    if not found and wanted is not None and not nameless:
        raise InputError(
            f'{path} has no variable "{wanted}"; it has {_listed(variables)}.\n'
            "Give --data.variable one of these."
        )
    if not found:
        raise InputError(
            f"{path} holds no array of numbers over time.\nGive --data.path another file."
        )
    if len(found) > 1 and any(isinstance(variable, Numbers) for variable in found):
        raise InputError(
            f"{path} holds several arrays: {_listed(found)}.\nChoose one with --data.variable."
        )
    if isinstance(chosen := found[0], Other):
        raise InputError(f"{place(path, chosen)} {chosen.problem}")
    if wanted is not None or nameless:
        return chosen, []
    others = [f'"{variable.name}"' for variable in variables if variable is not chosen]
    rest = f", and not {_joined(others, 5)}" if others else ""
    return chosen, [f'Read the variable "{chosen.name}"{rest}.']


def _named(variables: Sequence[Variable], wanted: str) -> list[Variable]:
    wanted = wanted.strip("/")
    return [variable for variable in variables if variable.name == wanted] or [
        variable for variable in variables if variable.name.endswith((f"/{wanted}", f".{wanted}"))
    ]


def _plausible(variables: Sequence[Variable]) -> Sequence[Variable]:
    """The arrays that could be the recording; failing those, what may explain their absence."""
    arrays = [v for v in variables if isinstance(v, Numbers) and math.prod(v.shape) > 1]
    if not arrays:
        others = [variable for variable in variables if isinstance(variable, Other)]
        return sorted(others, key=lambda v: is_called(v, _CHANNELS_NAME, _LABELS_NAME))
    main = max(arrays, key=lambda a: (math.prod(a.shape), not is_called(a, TIME_NAME)))
    return [array for array in arrays if array is main or not _describes(array, main)]


def _describes(vector: Numbers, main: Numbers) -> bool:
    """Whether it gives the times of `main`, or a number for each of its channels."""
    length = math.prod(vector.shape)
    if vector.time_first or length not in vector.shape or length not in main.shape:
        return False
    if (
        length < max(main.shape)
        or is_called(vector, TIME_NAME)
        or names_trials(split_name(vector.name)[1])
    ):
        return True
    if math.prod(main.shape) == length:
        return False
    head = next(vector.read(vector.shape.index(length))).ravel()
    return head.dtype.kind in REAL_KINDS and bool(np.all(head[1:] > head[:-1]))


def is_called(variable: Variable, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(split_name(variable.name)[1]) for pattern in patterns)


def _listed(variables: Sequence[Variable]) -> str:
    arrays = [f'"{v.name}" {list(v.shape)}' for v in variables if isinstance(v, Numbers)]
    others = [f'"{v.name}" (not readable as numbers)' for v in variables if isinstance(v, Other)]
    return _joined(arrays + others, _MOST_LISTED) or "none"


def _joined(items: Sequence[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if items[most:] else "")


def channel_names(
    array: Numbers, variables: Sequence[Variable], *, labels_too: bool
) -> list[Sequence[str]]:
    """Lists that may name an array's channels, the nearest first.

    Labels are less sure than channel names, since they can also be one per timestep.
    """
    home = split_name(array.name)[0]
    texts = [
        variable
        for pattern in ((_CHANNELS_NAME, _LABELS_NAME) if labels_too else (_CHANNELS_NAME,))
        for variable in variables
        if isinstance(variable, Other)
        and is_called(variable, pattern)
        and home.startswith(split_name(variable.name)[0])
    ]
    texts.sort(key=lambda text: -len(split_name(text.name)[0]))
    return [array.channels(), *(text.text() for text in texts)]


def choose_time_axis(
    path: Path, array: Numbers, variables: Sequence[Variable], options: ReadingOptions
) -> tuple[int, list[str]]:
    """The axis, counted among all of the array's, and notes on the choice."""
    shape = array.shape
    if array.time_first:
        return 0, []
    axes = [axis for axis, length in enumerate(shape) if length > 1 or len(shape) <= 2]
    if len(axes) > 2:
        raise InputError(
            f"{place(path, array)} has the shape {list(shape)}, which is more than 3 axes.\n"
            "Reshape it to [timesteps, channels], or to [trials, timesteps, channels]."
        )
    if len(axes) < 2:
        return (axes[0] if axes else 0), []
    if options.time_axis == 2:
        raise InputError(f"{place(path, array)} has two axes.\nGive --data.time_axis 0 or 1.")
    if options.time_axis is not None:
        return axes[options.time_axis], []

    rows, columns = (shape[axis] for axis in axes)
    widths = [len(names) for names in channel_names(array, variables, labels_too=False)]
    if options.expected and not options.columns:
        widths.insert(0, len(options.expected))
    for width in widths:
        if (rows == width) != (columns == width):
            return (axes[0] if columns == width else axes[1]), []
    if rows > columns or columns == 1:
        return axes[0], []
    if rows == 1:
        return axes[1], []
    if columns >= _WIDE * rows:
        return axes[1], ["Took each column for a timestep; --data.time_axis 0 takes each row."]
    raise InputError(
        f"{place(path, array)} could be {rows:,} timesteps of {columns:,} channels, "
        f"or {columns:,} timesteps of {rows:,} channels.\n"
        "Pass --data.time_axis 0 for the first, or --data.time_axis 1 for the second."
    )
