"""MATLAB's version 7.3: HDF5 in which every array has its axes reversed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from datamodules.readers.arrays import hdf5
from datamodules.readers.arrays.cells import Leaf, gathered
from datamodules.readers.arrays.matlab import NOT_A_MATRIX, NUMERIC_CLASSES, sparse_pieces
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable
from datamodules.readers.options import ReadingOptions

_DEEPEST = 100


def variables(file: h5py.File, options: ReadingOptions) -> list[Variable]:
    # "#refs#" and "#subsystem#" hold the insides of cells and objects.
    names = [name for name in file if not name.startswith("#")]
    leaves = (leaf for name in names for leaf in _leaves(name, hdf5.member(file, name), ()))
    return gathered(leaves, options)


def _leaves(name: str, node: hdf5.Node | None, index: tuple[int, ...]) -> Iterator[Leaf]:
    if len(index) + name.count(".") > _DEEPEST:
        raise ValueError("cells or structs that contain themselves")
    if isinstance(node, h5py.Group) and _class(node) == "struct":
        for field in node:
            yield from _leaves(f"{name}.{field}", hdf5.member(node, field), index)
    elif isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
        # A cell array, or one field of a struct array.
        for place, link in np.ndenumerate(node[()].T):
            inner = node.file[link]
            yield from _leaves(name, inner if hdf5.is_stored_here(inner) else None, index + place)
    else:
        yield Leaf(index, _variable(name, node))


def _class(node: hdf5.Node) -> str:
    return hdf5.text_attribute(node, "MATLAB_class")


def _variable(name: str, node: hdf5.Node | None) -> Variable:
    if node is None:
        return Other(name, hdf5.ELSEWHERE)
    if node.attrs.get("MATLAB_empty"):
        return Other(name, EMPTY)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(name, node)
    if _class(node) not in NUMERIC_CLASSES:
        if _class(node) == "char":
            return Other(name, NOT_A_MATRIX, partial(_lines, node))
        return Other(name, NOT_A_MATRIX, size=Path(node.file.filename).stat().st_size // 8)
    if problem := hdf5.problem(node):
        return Other(name, problem)
    return Numbers(
        name, node.shape[::-1], partial(_read, node), notes=partial(hdf5.unwritten, name, node)
    )


def _read(dataset: h5py.Dataset, axis: int) -> Iterator[np.ndarray]:
    for piece in hdf5.dataset_pieces(dataset, dataset.ndim - 1 - axis):
        yield piece.transpose(0, *range(piece.ndim - 1, 0, -1))


def _sparse(name: str, group: h5py.Group) -> Variable:
    values, rows, starts = (hdf5.member(group, part) for part in ("data", "ir", "jc"))
    if values is None or rows is None or starts is None:
        return Other(name, EMPTY)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1

    def read(axis: int) -> Iterator[np.ndarray]:
        from scipy.sparse import csc_array

        return sparse_pieces(csc_array((values[()], rows[()], starts[()]), shape), axis)

    return Numbers(name, shape, read)


def _lines(chars: h5py.Dataset) -> list[str]:
    rows = chars[()].T.astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").strip(" \0") for row in rows]
