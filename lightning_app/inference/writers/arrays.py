"""Named arrays as `.npz`, `.mat` or CSV."""

import io
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from datamodules.errors import InputError
from lightning_app.config.grid import as_text
from lightning_app.system.storage import replacing, writing

EXTENSIONS = ".npz", ".mat", ".csv"
_MOST_MAT_BYTES = 2**31 - 2**10
_CSV_BLOCK_VALUES = 2**18
_DATE_OR_TRUTH = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d[\W\d]*", re.IGNORECASE
)

Arrays = Mapping[str, np.ndarray]
Labels = Mapping[str, Sequence[str]]
"""Lists of names, such as the channels'."""


def collect(blocks: Iterable[Arrays], path: Path, rows: int = 0) -> dict[str, np.ndarray]:
    """Join blocks of rows in temporary files beside `path`, so that their size is no limit.

    If the number of `rows` is known, a lack of room is found at once.
    """
    files: dict[str, IO[bytes]] = {}
    with writing(path), ExitStack() as stack:
        for block in blocks:
            if not files:
                kinds = {key: values[:0] for key, values in block.items()}
                _check_room(
                    path, {k: rows * v.itemsize * math.prod(v.shape[1:]) for k, v in kinds.items()}
                )
                files = {
                    k: stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for k in block
                }
            for key, values in block.items():
                files[key].write(np.ascontiguousarray(values, kinds[key].dtype).data)
        arrays = {key: _mapped(file, kinds[key]) for key, file in files.items()}
    _check_room(path, {key: values.nbytes for key, values in arrays.items()}, copies=1)
    return arrays


def _mapped(file: IO[bytes], empty: np.ndarray) -> np.ndarray:
    file.flush()
    return np.memmap(file, empty.dtype, "r").reshape(-1, *empty.shape[1:]) if file.tell() else empty


def _check_room(path: Path, sizes: dict[str, int], copies: int = 2) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".mat" and max(sizes.values()) > _MOST_MAT_BYTES:
        raise InputError(f"{path} would pass the 2 GB that a .mat variable holds.\nWrite an .npz.")
    if (needed := copies * sum(sizes.values())) > shutil.disk_usage(path.parent).free:
        raise InputError(
            f"{path} needs {needed / 1e9:,.1f} GB of free space.\nGive --out a folder with more."
        )


def write_series(path: Path, series: Arrays, labels: Labels) -> None:
    """Arrays with a row per timestep. In a CSV they stand side by side."""
    if path.suffix.lower() != ".csv":
        _write_binary(path, series, labels)
        return
    header = []
    for key, values in series.items():
        names = (
            labels["channels"]
            if key in ("reconstruction", "forecast", "sample")
            else range(values.shape[-1])
        )
        prefix = "" if key == "sample" else f"{key}_"  # So that a sample reads back as data.
        header += (
            [key.removesuffix("_index")]
            if values.ndim == 1
            else [f"{prefix}{name}" for name in names]
        )
    _write_csv(
        path, header, _rows(series, labels, max(1, _CSV_BLOCK_VALUES // len(header))), labels
    )


def write_weights(path: Path, weights: Arrays, labels: Labels) -> None:
    """In a CSV, each number has a line, and so has each channel's name."""
    if path.suffix.lower() != ".csv":
        _write_binary(path, weights, labels)
        return
    names = [
        [key, str(i), "0", _cell(name)] for key in labels for i, name in enumerate(labels[key])
    ]
    numbers = (
        [key, str(row), str(column), str(value)]
        for key, values in weights.items()
        for (row, column), value in np.ndenumerate(values.reshape(len(values), -1))
    )
    _write_csv(path, ["name", "row", "column", "value"], chain(names, numbers), labels)


def write_table(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    """A CSV of equally long columns, which may hold numbers, text and options' values."""
    cells = {name: [_any_cell(value) for value in values] for name, values in columns.items()}
    rows = map(list, zip(*cells.values(), strict=True))
    _write_csv(path, list(columns), rows, cells | {"": list(columns)})


def _any_cell(value: Any) -> str:
    if isinstance(value, int | float):
        return str(value)
    text = as_text(value)
    return _cell(text) if text else ""


def _cell(name: str) -> str:
    """A name that a spreadsheet keeps as text, and does not read as a formula, number or date."""
    if not name[:1].isalpha() or _DATE_OR_TRUTH.fullmatch(name):
        name = f"'{name}"
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'


def _rows(series: Arrays, labels: Labels, step: int) -> Iterator[list[str]]:
    for start in range(0, len(next(iter(series.values()))), step):
        cells = []
        for key, values in series.items():
            block = values[start : start + step]
            if key == "file_index":
                block = np.array([_cell(labels["files"][number]) for number in block])
            cells.append(block.astype(str).reshape(len(block), -1))
        yield from np.hstack(cells).tolist()


def _write_csv(path: Path, header: list[str], rows: Iterable[list[str]], labels: Labels) -> None:
    # Excel needs a byte-order mark to read anything but ASCII as UTF-8.
    plain = all(name.isascii() for names in labels.values() for name in names)
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", "replace", newline="")
        text.writelines(",".join(row) + "\r\n" for row in chain([map(_cell, header)], rows))
        text.detach()


def _write_binary(path: Path, arrays: Arrays, labels: Labels) -> None:
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            everything: dict[str, Any] = {**arrays, **{k: np.array(v) for k, v in labels.items()}}
            np.savez(file, **everything)
        else:
            from scipy.io import savemat

            cells = {key: np.array(names, dtype=object) for key, names in labels.items()}
            savemat(file, {**arrays, **cells}, oned_as="column")
