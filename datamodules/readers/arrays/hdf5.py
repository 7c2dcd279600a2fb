"""Plain HDF5, and the access to it that MATLAB and NWB files share. No other file is opened."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from datamodules.readers.arrays.scratch import MOST_BYTES_IN_MEMORY, scratch_array
from datamodules.readers.arrays.variable import (
    BLOCK_VALUES,
    EMPTY,
    Other,
    Variable,
    as_variable,
    block_rows,
    pieces,
    strings,
)

Node: TypeAlias = h5py.Group | h5py.Dataset

ELSEWHERE = (
    "points to data stored elsewhere, and such links are not followed.\n"
    "Give --data.path the file that holds the data, or copy the data into this one."
)
_MOST_LINKS = 16
_MOST_CHUNKS_PER_READ = 2**11
"""HDF5 takes kilobytes of memory for each chunk that one read touches."""


def open_file(path: Path) -> h5py.File:
    # A chunk that does not fit the cache may be read with a system call for every value.
    return h5py.File(path, "r", rdcc_nbytes=MOST_BYTES_IN_MEMORY)


def variables(file: h5py.File) -> list[Variable]:
    return [
        variable(path, node) for path, node in walk(file) if isinstance(node, h5py.Dataset | None)
    ]


def variable(name: str, dataset: h5py.Dataset | None) -> Variable:
    if dataset is None:
        return Other(name, ELSEWHERE)
    if cause := problem(dataset):
        return Other(name, cause)
    found = as_variable(name, dataset.shape, dataset.dtype, partial(dataset_pieces, dataset))
    if isinstance(found, Other):
        return found
    return replace(found, notes=lambda: [*found.notes(), *unwritten(name, dataset)])


def unwritten(name: str, dataset: h5py.Dataset) -> list[str]:
    """A note on chunks that were never stored, as when a recording was cut short."""
    if not dataset.chunks:
        return []
    missing = 1 - dataset.id.get_num_chunks() / math.prod(_chunk_counts(dataset))
    note = f'{100 * missing:.2g}% of "{name}" was never written, and reads as {dataset.fillvalue}.'
    return [note] if missing > 0 else []


def _chunk_counts(dataset: h5py.Dataset) -> list[int]:
    return [-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True)]


def problem(dataset: h5py.Dataset) -> str | None:
    """Why a dataset's values cannot be had."""
    if not dataset.id.get_storage_size():
        return EMPTY
    if missing := [code for code in _filters(dataset) if not h5py.h5z.filter_avail(code)]:
        return (
            f"is compressed by HDF5 filter {missing[0]}, which is not installed.\n"
            "Save it again with gzip, or set HDF5_PLUGIN_PATH to the filter's folder."
        )
    return None


def _filters(dataset: h5py.Dataset) -> list[int]:
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]


def walk(file: h5py.File) -> Iterator[tuple[str, Node | None]]:
    """Every group and dataset once, parents first. None stands for what is stored elsewhere."""
    paths: list[bytes] = []
    file.id.links.visit(paths.append)
    seen = set()
    for path in paths:
        # A soft link's target is listed under its own name.
        if file.id.links.get_info(path).type == h5py.h5l.TYPE_SOFT:
            continue
        node = member(file, path)
        if node is None or node not in seen:
            seen.add(node)
            yield path.decode(errors="replace"), node


def member(group: h5py.Group, path: str | bytes) -> Node | None:
    """None if it is absent or elsewhere. Goes link by link, as any one may leave the file."""
    parts = (path.encode() if isinstance(path, str) else path).split(b"/")
    node, followed = group, 0
    while parts:
        if (part := parts.pop(0)) in (b"", b"."):
            continue
        if not isinstance(node, h5py.Group) or not node.id.links.exists(part):
            return None
        kind = node.id.links.get_info(part).type
        if kind == h5py.h5l.TYPE_HARD:
            node = node[part]
        elif kind == h5py.h5l.TYPE_SOFT and (followed := followed + 1) <= _MOST_LINKS:
            target = node.id.links.get_val(part)
            parts[:0] = target.split(b"/")
            node = node.file if target.startswith(b"/") else node
        else:
            return None
    return node if is_stored_here(node) else None


def is_stored_here(node: Node) -> bool:
    return not (isinstance(node, h5py.Dataset) and (node.is_virtual or node.external))


def text_attribute(node: Node, name: str) -> str:
    return "".join(strings(np.asarray(node.attrs.get(name, ""))))


def dataset_pieces(dataset: h5py.Dataset, axis: int) -> Iterator[np.ndarray]:
    """`Numbers.read` for a dataset: slabs of whole chunks, so that each is unpacked only once."""
    if not dataset.shape:
        yield np.atleast_1d(dataset[()])
        return
    length, rows = dataset.shape[axis], block_rows(dataset, axis)
    slab = stride = rows
    if dataset.chunks:
        depth = dataset.chunks[axis]
        if min(depth, length) * (dataset.nbytes // length) > MOST_BYTES_IN_MEMORY // 2:
            yield from pieces(_unpacked(dataset, axis), axis)
            return
        counts = _chunk_counts(dataset)
        abreast = math.prod(counts) // counts[axis]
        slab = -(-rows // depth) * depth
        stride = max(1, _MOST_CHUNKS_PER_READ // abreast) * depth
    for start in range(0, length, slab):
        stop = min(start + slab, length)
        spans = (slice(at, min(at + stride, stop)) for at in range(start, stop, stride))
        parts = [dataset[(slice(None),) * axis + (span,)] for span in spans]
        yield from pieces(np.concatenate(parts, axis) if len(parts) > 1 else parts[0], axis)


def _unpacked(dataset: h5py.Dataset, axis: int) -> np.ndarray:
    """For chunks that are long in time. Time varies fastest here, so each is written in runs."""
    if dataset.dtype.hasobject:
        return dataset[()]
    array = scratch_array(dataset.shape, dataset.dtype, "C" if axis else "F")
    # A compressed chunk can only be had whole. Any other is taken in parts, as it may be huge.
    depth, across = dataset.chunks[axis], math.prod(dataset.chunks) // dataset.chunks[axis]
    step = depth if _filters(dataset) else max(1, BLOCK_VALUES // across)
    for chunk in dataset.iter_chunks():
        for start in range(chunk[axis].start, chunk[axis].stop, step):
            span = slice(start, min(start + step, chunk[axis].stop))
            part = *chunk[:axis], span, *chunk[axis + 1 :]
            array[part] = dataset[part]
    return array
