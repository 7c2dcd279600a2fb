"""MATLAB files up to version 7. SciPy loads a variable whole, so each waits until it is needed."""

import io
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

from datamodules.readers.arrays.cells import Leaf, gathered
from datamodules.readers.arrays.matlab import NOT_A_MATRIX, NUMERIC_CLASSES, sparse_pieces
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable, pieces, strings
from datamodules.readers.options import ReadingOptions

_HEADER_BYTES = 128
_PEEK_BYTES = 2**12
_MATRIX = 14
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 15, 16, 17, 18}
_CELL, _STRUCT = 1, 2
_OBJECTS = "__function_workspace__"


def variables(path: Path, options: ReadingOptions) -> list[Variable]:
    listing = list(_listing(path))
    root = options.variable and options.variable.split(".")[0]
    known = any(name == root for name, _, _ in listing)
    hidden = sum(math.prod(shape) for name, shape, _ in listing if name in ("", _OBJECTS)) // 8
    found: list[Variable] = []
    for name, shape, kind in listing:
        load = cache(partial(_load, path, name))
        if kind == "object":
            found.append(Other(name, NOT_A_MATRIX, size=hidden))
        elif kind in ("struct", "cell"):
            # Only loading shows what is inside, so one that cannot be meant is passed over.
            if name == root or not known or math.prod(shape) > 1:
                found += gathered(_leaves(name, load(), ()), options)
        elif name not in ("", _OBJECTS):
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


def _leaves(name: str, value: Any, index: tuple[int, ...]) -> Iterator[Leaf]:
    if type(value) is not np.ndarray or not value.dtype.hasobject or not value.size:
        numeric = value.dtype.kind in "biufc" or not value.size
        yield Leaf(index, _variable(name, value.shape, numeric, lambda: value))
        return
    for place in np.ndindex(value.shape):
        if value.dtype.names is None:
            yield from _leaves(
                name, np.asanyarray(0) if value[place] is None else value[place], index + place
            )
        for field in value.dtype.names or ():
            yield from _leaves(f"{name}.{field}", value[place][field], index + place)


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
    return strings(value) if value.dtype.kind == "U" else []
