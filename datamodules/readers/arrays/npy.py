"""NumPy's .npy and .npz. Headers are parsed and bytes are mapped, so nothing is ever unpickled."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Literal, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from datamodules.readers.arrays.matlab import sparse_pieces
from datamodules.readers.arrays.scratch import scratch_array
from datamodules.readers.arrays.variable import Numbers, Other, Variable, as_variable, pieces

_MOST_HEADER_BYTES = 2**22
"""Above NumPy's own limit, which a few hundred named fields exceed."""
_COPY_BYTES = 2**22
_PICKLED = (
    "holds Python objects, and unpickling them could run any code.\n"
    "Save it again as plain numbers, with np.asarray(data, dtype=float)."
)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"]
    start: int
    size: int


def npy_variable(path: Path) -> Variable:
    def load(header: _Header) -> np.ndarray:
        return np.memmap(path, header.dtype, "r", header.start, header.shape or 1, header.order)

    with path.open("rb") as file:
        return _variable("", file, path.stat().st_size, load)


def npz_variables(path: Path) -> list[Variable]:
    variables = []
    with ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename
            if name.endswith(".npy") and not Path(name).name.startswith("._"):
                with archive.open(member) as file:
                    load = partial(_unpack, path, name)
                    variables.append(_variable(name[:-4], file, member.file_size, load))
    return (
        [_sparse(path)] if {"format", "shape", "data"} <= {v.name for v in variables} else variables
    )


def _sparse(path: Path) -> Variable:
    from scipy.sparse import load_npz

    matrix = load_npz(path)  # It allows no pickles.
    return Numbers("", matrix.shape, partial(sparse_pieces, matrix))


def _variable(
    name: str, file: IO[bytes], file_size: int, load: Callable[[_Header], np.ndarray]
) -> Variable:
    header = _read_header(file)
    if header.dtype.hasobject:
        return Other(name, _PICKLED, size=file_size // 8)
    if header.start + header.size > file_size:
        raise EOFError(f"{file_size - header.start:,} of {header.size:,} bytes are there")
    return as_variable(name, header.shape, header.dtype, lambda axis: pieces(load(header), axis))


def _read_header(file: IO[bytes]) -> _Header:
    version, _ = read_magic(file)
    read = read_array_header_1_0 if version == 1 else read_array_header_2_0
    shape, fortran, dtype = read(file, max_header_size=_MOST_HEADER_BYTES)
    if version == 3 and dtype.names:
        # Version 3 is version 2 in UTF-8, and NumPy has no public reader for its header.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    size = math.prod(shape) * dtype.itemsize
    return _Header(shape, dtype, "F" if fortran else "C", file.tell(), size)


def _unpack(path: Path, member: str, header: _Header) -> np.ndarray:
    """A member can only be read from its start, which may not be in order of time."""
    raw = scratch_array((header.size,), np.uint8)
    with ZipFile(path) as archive, archive.open(member) as file:
        file.read(header.start)
        for start in range(0, header.size, _COPY_BYTES):
            part = raw[start : start + _COPY_BYTES]
            part[:] = np.frombuffer(file.read(len(part)), np.uint8)
        file.read(1)  # The checksum is only compared at the end.
    return raw.view(header.dtype).reshape(header.shape, order=header.order)
