"""Data frames as pandas saves them in HDF5."""

import pickletools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import h5py
import numpy as np

from datamodules.readers import clocks
from datamodules.readers.arrays import hdf5
from datamodules.readers.arrays.variable import (
    BLOCK_VALUES,
    NOT_NUMBERS,
    REAL_KINDS,
    ByRow,
    Numbers,
    Other,
    Variable,
    strings,
)
from datamodules.readers.channels import listed
from datamodules.readers.options import ReadingOptions


class _Columns(NamedTuple):
    """pandas stores those of one type together."""

    names: list[str]
    read: Callable[[slice], np.ndarray] | None
    """None unless they are numbers."""
    texts: np.ndarray | None = None
    """What the numbers stand for, if they are codes."""


def variables(file: h5py.File, options: ReadingOptions) -> list[Variable]:
    """The datasets, and each frame that some of them make up."""
    found = hdf5.variables(file)
    for path, node in hdf5.walk(file):
        if isinstance(node, h5py.Group) and "frame" in hdf5.text_attribute(node, "pandas_type"):
            inside = tuple(v.name for v in found if v.name.startswith(f"{path}/"))
            found.append(replace(_frame(path, node, options), covers=inside))
    return found


def _frame(name: str, group: h5py.Group, options: ReadingOptions) -> Variable:
    if (table := hdf5.member(group, "table")) is not None:
        blocks = [_field(table, field) for field in table.dtype.names if field != "index"]
        rows, order = len(table), [name for block in blocks for name in block.names]
        if set(stated := _pickled_words(bytes(group.attrs["non_index_axes"]))[1:]) == set(order):
            order = stated
        times = _clock(table.fields("index"), hdf5.text_attribute(table, "index_kind"))
    else:
        parts = [part.removesuffix("_values") for part in group if part.endswith("_values")]
        blocks = [_block(group, part) for part in parts]
        order, index = _labels(group, "axis0"), hdf5.member(group, "axis1")
        depth = 0 if options.trusting else group.attrs.get("axis1_nlevels", 0)
        levels = [_level(group, number) for number in range(depth)]
        blocks, order = levels + blocks, [level.names[0] for level in levels] + order
        rows = group["axis1_label0" if index is None else "axis1"].shape[0]
        times = None if index is None else _clock(index, hdf5.text_attribute(index, "kind"))
    stored = [name for block in blocks if block.read for name in block.names]
    if not stored:
        return Other(name, NOT_NUMBERS)
    place = {name: number for number, name in enumerate(order)}
    columns = sorted(range(len(stored)), key=lambda column: place[stored[column]])

    def read(_: int) -> Iterator[np.ndarray]:
        for start in range(0, rows, step := max(1, BLOCK_VALUES // len(stored))):
            parts = [block.read(slice(start, start + step)) for block in blocks if block.read]
            yield np.column_stack(parts).astype(float)[:, columns]

    names = [stored[column] for column in columns]
    others = [name for block in blocks if not block.read for name in block.names]
    notes = [f"Left out column {listed(others)}: not numbers."] if others else []
    texts = {names.index(b.names[0]): b.texts for b in blocks if b.texts is not None}
    shape = rows, len(names)
    return Numbers(name, shape, read, True, lambda: names, lambda: notes, times, texts=texts)


def _level(group: h5py.Group, number: int) -> _Columns:
    """One level of an index of several, which may say whose each row is, or of which trial."""
    level: Any = hdf5.member(group, f"axis1_level{number}")
    codes: Any = hdf5.member(group, f"axis1_label{number}")
    name, values = hdf5.text_attribute(level, "name"), level[()]
    if name in ("", "N."):  # A pickled None.
        return _Columns([f"level_{number}"], None)
    if values.dtype.kind in REAL_KINDS:
        return _Columns([name], lambda rows: values[codes[rows]])
    return _Columns([name], codes.__getitem__, np.array(strings(values)))


def _block(group: h5py.Group, name: str) -> _Columns:
    values: Any = hdf5.member(group, f"{name}_values")
    are_numbers = values.dtype.kind in REAL_KINDS and "value_type" not in values.attrs
    return _Columns(_labels(group, f"{name}_items"), values.__getitem__ if are_numbers else None)


def _field(table: h5py.Dataset, field: str) -> _Columns:
    words = _pickled_words(bytes(table.attrs[f"{field}_kind"]))
    levels = max(1, len(words) // (table.dtype[field].shape or (1,))[0])
    names = _joined([words[level::levels] for level in range(levels)])
    are_numbers = table.dtype[field].base.kind in REAL_KINDS
    are_numbers &= "time" not in hdf5.text_attribute(table, f"{field}_dtype")
    return _Columns(names, table.fields(field).__getitem__ if are_numbers else None)


def _labels(group: h5py.Group, name: str) -> list[str]:
    def content(part: str) -> np.ndarray:
        dataset: Any = hdf5.member(group, name + part)
        return np.asarray(dataset[()])

    if (levels := group.attrs.get(f"{name}_nlevels")) is None:
        return strings(content(""))
    return _joined([strings(content(f"_level{n}")[content(f"_label{n}")]) for n in range(levels)])


def _joined(levels: list[list[str]]) -> list[str]:
    """As a table's header of several rows is."""
    varied = [level for level in levels if len(set(level)) > 1] or levels[-1:]
    return ["_".join(parts) for parts in zip(*varied, strict=True)]


def _pickled_words(content: bytes) -> list[str]:
    """The strings and numbers in a pickle, by reading its opcodes. None of them is run."""
    words: list[str] = []
    remembered: dict[object, list[str]] = {}
    last: list[str] = []
    for opcode, argument, _ in pickletools.genops(content):
        if opcode.name.endswith("PUT"):
            remembered[argument] = last
            continue
        is_value = argument is not None and opcode.name not in ("PROTO", "FRAME", "GLOBAL")
        last = remembered[argument] if opcode.name.endswith("GET") else [str(argument)] * is_value
        words += last
    return words


def _clock(index: Any, kind: str) -> ByRow | None:
    """An index of dates, of durations or of rising fractions."""
    if kind.startswith(("datetime", "timedelta")):
        unit = clocks.named_unit(kind.partition("[")[2]) or 1e-9
    elif kind == "float" and clocks.mostly_rises(index[:1000]):
        unit = 1.0
    else:
        return None
    return lambda rows: unit * index[rows[0] : rows[-1] + 1].astype(float)
