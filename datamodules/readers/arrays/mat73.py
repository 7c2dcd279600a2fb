"""MATLAB's version 7.3: HDF5 in which every array has its axes reversed."""

from collections.abc import Iterator
from functools import partial

import h5py
import numpy as np

from datamodules.readers.arrays import hdf5
from datamodules.readers.arrays.matlab import NOT_A_MATRIX, NUMERIC_CLASSES, sparse_pieces
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable


def variables(file: h5py.File) -> list[Variable]:
    found: list[Variable] = []
    structs = {""}
    for path, node in hdf5.walk(file):
        # "#refs#" and "#subsystem#" hold the insides of cells and objects.
        if path.startswith("#") or path.rpartition("/")[0] not in structs:
            continue
        if isinstance(node, h5py.Group) and _class(node) == "struct":
            structs.add(path)
        else:
            found.append(_variable(path.replace("/", "."), node))
    return found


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
        return Other(name, NOT_A_MATRIX, partial(_text, node))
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


def _text(node: hdf5.Node) -> list[str]:
    """The rows of a char matrix, or the strings in a cell array."""
    cells = [node.file[link] for link in node[()].flat] if _class(node) == "cell" else [node]
    if not all(_class(cell) == "char" and hdf5.is_stored_here(cell) for cell in cells):
        return []
    return [line for cell in cells for line in _lines(cell)]


def _lines(chars: h5py.Dataset) -> list[str]:
    if chars.attrs.get("MATLAB_empty"):
        return [""]
    rows = chars[()].T.astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").strip(" \0") for row in rows]
