"""MATLAB files up to version 7. SciPy loads a variable whole, so each waits until it is needed."""

import io
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

from datamodules.readers.arrays.matlab import NOT_A_MATRIX, NUMERIC_CLASSES, sparse_pieces
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable, pieces, strings

_HEADER_BYTES = 128
_PEEK_BYTES = 2**12
_MATRIX = 14
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 15, 16, 17, 18}
_CELL, _STRUCT = 1, 2


def variables(path: Path, wanted: str | None) -> list[Variable]:
    listing = list(_listing(path))
    root = wanted and wanted.split(".")[0]
    known = any(name == root for name, _, _ in listing)
    found: list[Variable] = []
    for name, shape, kind in listing:
        load = partial(_load, path, name)
        if kind == "struct":
            # Only loading a struct shows its fields, so one that cannot be meant is passed over.
            if name == root or not known:
                found += _contents(name, load(), load)
        elif name and name != "__function_workspace__":
            found.append(_variable(name, shape, kind in NUMERIC_CLASSES | {"sparse"}, load))
    return found


def _listing(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """`whosmat` fails on a file with any string, date or table, so it gets a variable at a time."""
    with path.open("rb") as file:
        header, end = file.read(_HEADER_BYTES), path.stat().st_size
        if 0 in header[:4]:  # Version 4, which has neither objects nor this layout.
            yield from whosmat(file)
            return
        order = "<" if header.endswith(b"IM") else ">"
        _check_elements(file, order, end)
        file.seek(_HEADER_BYTES)
        while (start := file.tell()) < end:
            peek = file.read(_PEEK_BYTES)
            _, size = struct.unpack_from(f"{order}II", peek)
            file.seek(start + 8 + size)
            try:
                yield from whosmat(io.BytesIO(header + peek[: 8 + size]))
            except TypeError as error:
                if "NoneType" not in str(error):
                    raise
                yield "(an object)", (), "object"


def _check_elements(file: BinaryIO, order: str, end: int, padded: bool = False) -> None:
    """SciPy trusts these tags: a bad type crashes it, and a bad shape can fill the memory."""
    while (start := file.tell() + 8) <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # A small element, whose data is in the tag.
            kind, size = kind & 0xFFFF, 0
        if kind not in _ELEMENT_TYPES or start + size > end:
            raise ValueError(f"a bad or incomplete element at byte {start - 8:,}")
        if kind == _MATRIX and size:
            flags, shape_bytes = struct.unpack(f"{order}8xI8xI", file.read(24))
            if flags & 0xFF in (_CELL, _STRUCT):
                shape = np.frombuffer(file.read(min(shape_bytes, 256)), f"{order}u4")
                if math.prod(shape.tolist()) > size:
                    raise ValueError(f"an impossible shape at byte {start:,}")
            file.seek(start)
            _check_elements(file, order, start + size, padded=True)
        file.seek(start + size + (-size % 8 if padded else 0))


def _load(path: Path, name: str) -> Any:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        value = loadmat(file, variable_names=[name])[name]
    if isinstance(value, str):  # SciPy's way of reporting a variable that it could not read.
        raise ValueError(value)
    return value


def _contents(name: str, value: Any, load: Callable[[], Any]) -> Iterator[Variable]:
    """The result holds `load` and not `value`, so only one struct is in memory at a time."""
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            inner = partial(_load_field, load, field)
            yield from _contents(f"{name}.{field}", value[field].item(), inner)
    else:
        yield _variable(name, value.shape, value.dtype.kind in "biufc", load)


def _load_field(load: Callable[[], Any], field: str) -> Any:
    return load()[field].item()


def _variable(
    name: str, shape: tuple[int, ...], numeric: bool, load: Callable[[], Any]
) -> Variable:
    def read(axis: int) -> Iterator[np.ndarray]:
        value = load()
        return sparse_pieces(value, axis) if issparse(value) else pieces(value, axis)

    if not numeric:
        return Other(name, NOT_A_MATRIX, lambda: _text(load()))
    return Other(name, EMPTY) if 0 in shape else Numbers(name, tuple(map(int, shape)), read)


def _text(value: np.ndarray) -> list[str]:
    """The rows of a char matrix, or the strings in a cell array."""
    cells = list(value.flat) if value.dtype == object else [value]
    if not all(cell.dtype.kind == "U" for cell in cells):
        return []
    return [line for cell in cells for line in strings(cell) or [""]]
