"""What every format makes of a file's contents."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

BLOCK_VALUES = 2**20
REAL_KINDS = "biuf"
ByRow = Callable[[np.ndarray], np.ndarray]
"""Gives a value for each of some consecutive row numbers."""


@dataclass(frozen=True)
class Numbers:
    """A numeric array. What is costly is behind a call, since most variables are never read."""

    name: str
    shape: tuple[int, ...]
    """As the user sees it in NumPy or MATLAB."""
    read: Callable[[int], Iterator[np.ndarray]]
    """Pieces along the given axis, with that axis first."""
    time_first: bool = False
    """The format says that axis 0 is time, and that all the others are channels."""
    channels: Callable[[], Sequence[str]] = tuple
    notes: Callable[[], Sequence[str]] = tuple
    times: ByRow | None = None
    """In seconds."""
    trials: ByRow | None = None
    padded: bool = False
    """Its pieces are whole trials, of which the short ones may end in rows of NaN."""
    parts: tuple["Numbers", ...] = ()
    """The cells that it is made of. With three axes it has no `read`, and they are its trials."""
    kept: ByRow | None = None
    why: str = ""
    """Why the rows that are not `kept` are left out."""
    breaks: Sequence[int] = ()
    """The rows that do not follow on from the one before."""
    texts: Mapping[int, np.ndarray] = field(default_factory=dict)
    """For each column that holds codes, the text that they stand for."""
    plain: bool = False
    """Whether every column is known to be a channel."""
    from_cells: bool = False
    """Whether it is made of cells that are not among its `parts`, such as spike trains."""
    numbered: bool = False
    """Whether `channels` only count its cells, so that names beside it are better."""
    obeys_time_axis: bool = False
    """Whether that option has had its say already."""
    covers: tuple[str, ...] = ()
    """The variables that it is made from, or that are no rivals to it."""

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts) if self.parts else math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=1)

    def noting(self, *lines: str) -> "Numbers":
        return replace(self, notes=lambda: [*lines, *self.notes()])

    def head(self) -> np.ndarray:
        """The first values of a vector, as floats."""
        values = next(self.read(int(np.argmax(self.shape or 0)))).ravel()[:1000]
        return values.astype(float) if values.dtype.kind in REAL_KINDS else np.zeros(len(values))

    def whole(self) -> np.ndarray:
        """Its values in one row, for an array with one long axis."""
        return np.concatenate(
            [piece.ravel() for piece in self.read(int(np.argmax(self.shape or 0)))]
        )


@dataclass(frozen=True)
class Other:
    """Anything that cannot be learned from. Text may still name the channels."""

    name: str
    problem: str
    """Follows the name in an error: the cause, and on a second line the fix."""
    text: Callable[[], Sequence[str]] = tuple
    size: int = 0
    """About how many numbers it may hide."""
    covers: tuple[str, ...] = ()


Variable = Numbers | Other

NOT_NUMBERS = "does not hold numbers.\nChoose a numeric array with --data.variable."
EMPTY = "is empty.\nChoose another with --data.variable, or save the data again."


def as_variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int], Iterator[np.ndarray]]
) -> Variable:
    """Sorts an array by its type."""
    if 0 in shape:
        return Other(name, EMPTY)
    if dtype.kind in REAL_KINDS + "c":
        return Numbers(name, shape, read)
    if dtype.names and shape:
        return _records(name, shape, dtype, read)
    if dtype.kind in "SUO" and shape:
        return Other(name, NOT_NUMBERS, lambda: [s for piece in read(0) for s in strings(piece)])
    return Other(name, NOT_NUMBERS)


def _records(
    name: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int], Iterator[np.ndarray]]
) -> Variable:
    """A structured array, whose fields are channels."""
    fields = dtype.names or ()
    real = [key for key in fields if dtype[key].base.kind in REAL_KINDS]
    if not real:
        return Other(name, NOT_NUMBERS)
    if math.prod(shape) != max(shape):
        return Other(name, "is a grid of records.\nSave a vector of them, one per timestep.")
    channels = [
        key + "".join(f"_{i}" for i in index)
        for key in real
        for index in np.ndindex(dtype[key].shape)
    ]
    notes = [f'Left out the field "{f}": not real numbers.' for f in fields if f not in real]

    def read_fields(_: int) -> Iterator[np.ndarray]:
        for piece in read(shape.index(max(shape))):
            yield np.hstack([piece[f].reshape(len(piece), -1) for f in real], dtype=np.float64)

    matrix = max(shape), len(channels)
    return Numbers(name, matrix, read_fields, True, lambda: channels, lambda: notes)


def block_rows(array: Any, axis: int) -> int:
    """How many steps along an axis make a block."""
    values = math.prod(array.shape) // array.shape[axis] * -(-array.dtype.itemsize // 8)
    return max(1, BLOCK_VALUES // max(1, values))


def pieces(array: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """`Numbers.read` for an array that is in memory or mapped."""
    array = np.atleast_1d(array)
    rows, step = np.moveaxis(array, axis, 0), block_rows(array, axis)
    for start in range(0, len(rows), step):
        yield rows[start : start + step]


def strings(array: np.ndarray) -> list[str]:
    return [
        (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()
        for item in array.flat
    ]


def split_name(name: str) -> tuple[str, str]:
    """The group or struct that holds a variable, and the last part of its name."""
    last = re.split(r"[/.]", name)[-1]
    return name.removesuffix(last), last
