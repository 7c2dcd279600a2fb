"""Which variable is the recording, which axis is time, and what the channels are called."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.arrays.variable import REAL_KINDS, Numbers, Other, Variable, split_name
from datamodules.readers.clocks import names_trials
from datamodules.readers.options import LEAST_ROWS, ReadingOptions

TIME_NAME = re.compile(r"t|ts|time(s|_?stamps?|_?vec(tor)?|_m?s|_sec)?|index", re.IGNORECASE)
_CHANNELS_NAME = re.compile(r"(ch|chan|channel)_?(names?|labels?)|channels?|columns", re.IGNORECASE)
_LABELS_NAME = re.compile(r"labels?|names?", re.IGNORECASE)
_OF_CHANNELS = re.compile(r"chan\w*[./](labels?|names?)", re.IGNORECASE)
_WIDE = 4
"""An array with this many times as many columns as rows has time along its columns."""
_MOST_LISTED = 20
_DWARFS = 10
CLEARLY_SMOOTHER = 0.3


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
    stored = [variable for variable in found if not _is_made_of_cells(variable)]
    if wanted is None and len(stored) == 1 < len(found) and isinstance(stored[0], Numbers):
        return stored[0], [
            f'warning: {path} holds several arrays: {_listed(found)}. Read "{stored[0].name}"; '
            "--data.variable chooses another."
        ]
    if len(found) > 1 and any(isinstance(variable, Numbers) for variable in found):
        raise InputError(
            f"{path} holds several arrays: {_listed(found)}.\nChoose one with --data.variable."
        )
    if isinstance(chosen := found[0], Other):
        raise InputError(f"{place(path, chosen)} {chosen.problem}")
    if wanted is not None or nameless:
        return chosen, []
    others = [f'"{v.name}"' for v in variables if v is not chosen and v.name not in chosen.covers]
    rest = f", and not {_joined(others, 5)}" if others else ""
    notes = [f'Read the variable "{chosen.name}"{rest}.']
    unread = [v for v in variables if isinstance(v, Other) and v.name not in chosen.covers]
    for larger in (v for v in unread if v.size > _DWARFS * chosen.size):
        cause, _, fix = larger.problem.partition("\n")
        notes.append(
            f'warning: {place(path, larger)} {cause} The array that was read, "{chosen.name}", is '
            f"far smaller. {fix}"
        )
    return chosen, notes


def _is_made_of_cells(variable: Variable) -> bool:
    """Whether it was put together from MATLAB's cells or struct arrays, and not stored as one."""
    return isinstance(variable, Numbers) and bool(variable.parts or variable.from_cells)


def _named(variables: Sequence[Variable], wanted: str) -> Sequence[Variable]:
    """By its whole name or its last part; or the name of the group or struct that holds it."""
    wanted = wanted.strip("/")
    return (
        [v for v in variables if v.name == wanted]
        or [v for v in variables if v.name.endswith((f"/{wanted}", f".{wanted}"))]
        or _plausible([v for v in variables if v.name.startswith((f"{wanted}/", f"{wanted}."))])
    )


def _plausible(variables: Sequence[Variable]) -> Sequence[Variable]:
    """The arrays that could be the recording; failing those, what may explain their absence."""
    covered = {name for variable in variables for name in variable.covers}
    variables = [variable for variable in variables if variable.name not in covered]
    arrays = [v for v in variables if isinstance(v, Numbers) and v.size > 1]
    if not arrays:
        others = [variable for variable in variables if isinstance(variable, Other)]
        return sorted(others, key=lambda v: (-v.size, is_called(v, _CHANNELS_NAME, _LABELS_NAME)))
    main = max(arrays, key=lambda a: (a.size, not is_called(a, TIME_NAME)))
    return [array for array in arrays if array is main or not _describes(array, main)]


def _describes(array: Numbers, main: Numbers) -> bool:
    """Whether it gives the times of `main`, or something for each of its channels or trials."""
    if array.time_first:
        return False
    if array.parts and is_called(array, TIME_NAME):
        return True
    home, its_home = split_name(main.name)[0], split_name(array.name)[0]
    is_nested = home.endswith(".") and its_home.startswith(home) and its_home != home
    if is_nested and not array.plain and _DWARFS * array.size <= 2 * main.size:
        return True  # A struct of settings, or of the sensors' places.
    if _DWARFS * array.size <= main.size and max(main.shape) >= LEAST_ROWS:
        if max(array.shape) < LEAST_ROWS:
            return True
        longest = max(array.shape)
        if main.plain and array.parts and its_home == home:
            return True  # Another field of the same units.
        if longest == len(main.parts) or (longest in main.shape and longest < max(main.shape)):
            return True
    if not array.is_vector or array.size not in main.shape:
        return False
    name = split_name(array.name)[1]
    if array.size < max(main.shape) or is_called(array, TIME_NAME) or names_trials(name):
        return True
    return main.size > array.size and bool(np.all(np.diff(array.head()) > 0))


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
    others = [variable for variable in variables if isinstance(variable, Other)]
    near = [text for text in others if home.startswith(split_name(text.name)[0])]
    texts = [text for text in near if is_called(text, _CHANNELS_NAME)]
    texts += [text for text in others if _OF_CHANNELS.fullmatch(text.name.removeprefix(home))]
    texts += [text for text in near if labels_too and is_called(text, _LABELS_NAME)]
    texts.sort(key=lambda text: -len(split_name(text.name)[0]))
    found = [text.text() for text in texts]
    if array.numbered:
        return [*(names for names in found if len(set(names)) == len(names)), array.channels()]
    return [array.channels(), *found]


def choose_time_axis(
    path: Path, array: Numbers, variables: Sequence[Variable], options: ReadingOptions
) -> tuple[int, list[str]]:
    """The axis, counted among all of the array's, and notes on the choice."""
    shape = array.shape
    if array.time_first:
        if options.time_axis and not array.obeys_time_axis:
            return 0, [
                f"warning: --data.time_axis is ignored: {place(path, array)} says itself which "
                "axis is time."
            ]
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
    for length in timed_lengths(array, variables):
        if (rows == length) != (columns == length):
            return (axes[0] if rows == length else axes[1]), []
    for names in channel_names(array, variables, labels_too=True):
        if len(set(names)) == rows != columns >= LEAST_ROWS:
            return axes[1], []
    if rows == 1 or columns == 1:
        return axes[columns > 1], []
    if rows > columns:
        head = next(array.read(axes[0])).reshape(-1, columns)[:1000]
        across = smoothness(head, 1) > smoothness(head, 0) + CLEARLY_SMOOTHER
        note = "Took each row for a timestep; --data.time_axis 1 takes each column."
        if across and rows < _WIDE * columns:
            return axes[0], [f"warning: the values change more smoothly along a row. {note}"]
        return axes[0], [note] if across or rows < _WIDE * columns else []
    if columns >= _WIDE * rows:
        return axes[1], ["Took each column for a timestep; --data.time_axis 0 takes each row."]
    raise InputError(
        f"{place(path, array)} could be {rows:,} timesteps of {columns:,} channels, "
        f"or {columns:,} timesteps of {rows:,} channels.\n"
        "Pass --data.time_axis 0 for the first, or --data.time_axis 1 for the second."
    )


def timed_lengths(array: Numbers, variables: Sequence[Variable]) -> list[int]:
    """The lengths of the vectors of times beside an array, or beside its first trial."""
    return [(times.parts or [times])[0].size for times in times_beside(array, variables)]


def times_beside(array: Numbers, variables: Sequence[Variable]) -> list[Numbers]:
    home = split_name(array.name)[0]
    near = (v for v in variables if home.startswith(split_name(v.name)[0]) and v.name != array.name)
    return [v for v in near if isinstance(v, Numbers) and v.size > 1 and is_called(v, TIME_NAME)]


def smoothness(values: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis, once every axis has its mean taken out."""
    if values.shape[axis] < 8 or values.dtype.kind not in REAL_KINDS:
        return 0.0
    with np.errstate(all="ignore"):
        centred = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        for each in (each for each, length in enumerate(values.shape) if length >= 8):
            centred -= centred.mean(each, keepdims=True)
        centred = np.moveaxis(centred, axis, 0)
        return float(np.nan_to_num((centred[1:] * centred[:-1]).sum() / np.square(centred).sum()))
