"""Arrays and data frames that are already in memory. They are read as the same in a file is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.arrays.matlab import sparse_pieces
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.variable import Numbers, Variable, as_variable, pieces
from datamodules.readers.options import ReadingOptions
from datamodules.readers.vendors.objects import library_of, object_variable


@dataclass(frozen=True)
class InMemory:
    data: Any
    """An array or a data frame, or a list of them."""
    held_out: bool = True
    """If not, all of it trains, and all of it stands for the other splits too."""

    def parts(self) -> dict[Path, Any]:
        """Each under the name by which errors know it, as if it were a file."""
        if not is_trials(self.data):
            return {Path("the data"): self.data}
        return {Path(f"trial {number}"): trial for number, trial in enumerate(self.data)}


def is_trials(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and (is_wrapped(data[0]) or as_array(data[0]).ndim == 2)
    return not library_of(data) and len(getattr(data, "shape", ())) == 3


def is_wrapped(data: Any) -> bool:
    """Whether only `read_in_memory` can make an array of it."""
    return bool(library_of(data)) or hasattr(data, "tocsc")


def are_names(labels: Any) -> bool:
    """A data frame's default labels are only positions."""
    return labels is not None and type(labels).__name__ != "RangeIndex"


def as_array(data: Any) -> np.ndarray:
    """What is masked becomes NaN, and what is ragged is empty."""
    data = data.numpy(force=True) if hasattr(data, "requires_grad") else data
    try:
        return np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
    except (ValueError, TypeError):
        return np.empty(0)


def read_in_memory(
    name: Path, data: Any, options: ReadingOptions, trial: int | None = None
) -> Iterator[Block]:
    """Rows are timesteps, unless `time_axis` says otherwise."""
    variable = (
        object_variable(data, options) if library_of(data) else _variable(name, data, options)
    )
    if trial is not None and isinstance(variable, Numbers) and not variable.trials:
        variable = replace(variable, trials=lambda rows: np.full(len(rows), trial))
    return read_series(name, [variable], options)


def _variable(name: Path, data: Any, options: ReadingOptions) -> Variable:
    time_first = not options.time_axis
    if hasattr(data, "tocsc"):
        return Numbers("", data.shape, partial(sparse_pieces, data), time_first)
    if hasattr(data, "columns"):
        return replace(_frame(name, data), time_first=time_first)
    array = as_array(data)
    if array.dtype == object and (numbers := _numbers(array)) is not None:
        array = numbers
    variable = as_variable("", array.shape, array.dtype, partial(pieces, array))
    if not isinstance(variable, Numbers) or not 0 < array.ndim <= 2:
        raise _no_array(name)
    return replace(variable, time_first=variable.time_first or time_first)


def _frame(name: Path, data: Any) -> Numbers:
    """Text becomes codes, since it may say whose a row is."""
    columns, texts = {}, {}
    for position, column in enumerate(data.columns):
        if str(column) in columns or np.ndim(values := data[column]) != 1:
            raise InputError(f"{name} has two columns of one name.\nRename one of them.")
        if (numbers := _numbers(values)) is None:
            texts[position], numbers = np.unique(np.asarray(values, str), return_inverse=True)
        columns[str(column)] = numbers
    matrix = np.transpose(list(columns.values()))
    if not matrix.size:
        raise _no_array(name)
    index = np.asarray(getattr(data, "index", ()))
    times = (index - index[0]) / np.timedelta64(1, "s") if index.dtype.kind in "mM" else None
    return Numbers(
        "",
        matrix.shape,
        partial(pieces, matrix),
        channels=lambda: list(columns),
        times=None if times is None else times.take,
        texts=texts,
    )


def _no_array(name: Path) -> InputError:
    return InputError(
        f"{name} is not an array of numbers with a row for each timestep.\n"
        "Give [timesteps, channels], a data frame, or a list of either for trials."
    )


def _numbers(column: Any) -> np.ndarray | None:
    values = np.asarray(column)
    if values.dtype.kind not in "biufO" or any(isinstance(x, str) for x in values.flat[:1]):
        return None
    try:
        return np.asarray(column.astype(float) if values.dtype == object else values, float)
    except (ValueError, TypeError, AttributeError):
        return None
