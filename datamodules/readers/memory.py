"""Arrays and data frames that are already in memory. They are read as the same in a file is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.variable import Numbers, as_variable, pieces
from datamodules.readers.options import ReadingOptions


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
        return bool(data) and as_array(data[0]).ndim == 2
    return len(getattr(data, "shape", ())) == 3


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
    names, notes = [], []
    if hasattr(data, "columns"):
        columns = {str(column): _numbers(data[column]) for column in data.columns}
        if len(columns) < len(data.columns):
            raise InputError(f"{name} has two columns of one name.\nRename one of them.")
        names = [column for column, values in columns.items() if values is not None]
        notes = [f'Left out column "{c}": not numbers.' for c in columns if c not in names]
        data = np.transpose([columns[column] for column in names])
    array = as_array(data)
    if array.dtype == object and (numbers := _numbers(array)) is not None:
        array = numbers
    variable = as_variable("", array.shape, array.dtype, partial(pieces, array))
    if not isinstance(variable, Numbers) or not 0 < array.ndim <= 2:
        raise InputError(
            f"{name} is not an array of numbers with a row for each timestep.\n"
            "Give [timesteps, channels], a data frame, or a list of either for trials."
        )
    if names:
        variable = replace(variable, channels=lambda: names, notes=lambda: notes)
    if trial is not None:
        variable = replace(variable, trials=lambda rows: np.full(len(rows), trial))
    return read_series(name, [variable], replace(options, time_axis=options.time_axis or 0))


def _numbers(column: Any) -> np.ndarray | None:
    values = np.asarray(column)
    if values.dtype.kind not in "biufO" or any(isinstance(x, str) for x in values.flat[:1]):
        return None
    try:
        return np.asarray(column.astype(float) if values.dtype == object else values, float)
    except (ValueError, TypeError, AttributeError):
        return None
