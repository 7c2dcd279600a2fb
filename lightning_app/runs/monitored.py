"""What a run's monitors have recorded: a growing `.npy` table each, in `monitors/` or in memory."""

import io
import json
from bisect import bisect_left
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from numpy.lib import format as npy

from datamodules.errors import InputError
from lightning_app.system.storage import write_bytes, write_json, writing

FOLDER, CONTENTS = "monitors", "contents.json"
SPIKE = np.dtype([("timestep", "<i8"), ("replica", "<i4"), ("neuron", "<i4")])


class Table(NamedTuple):
    kind: str
    """The option that asks for it: `spikes`, `rates` or `variables`."""
    name: str

    @property
    def file(self) -> str:
        return f"{self.kind}.{quote(self.name, safe='')}.npy"


class Monitored:
    """Each table has a column `timestep`, in rising order."""

    def __init__(self, run: Path | None = None, until: int = 0) -> None:
        self._folder = run and run / FOLDER
        self.until = until
        """What a killed run has left from this timestep on does not count."""
        self._blocks: dict[Table, list[np.ndarray]] = {}
        self._contents: dict[str, dict[str, Any]] = {}
        """By file: the `indices` that it samples, and the `spans` of timesteps that it covers."""
        if self._folder and (path := self._folder / CONTENTS).exists():
            try:
                self._contents = json.loads(path.read_bytes())
            except ValueError:
                raise _damaged(path) from None

    def begin(self, tables: Mapping[Table, list[int] | None]) -> None:
        """Go on from `until` with these tables, each of which samples some indices or all."""
        for table, indices in tables.items():
            if self._contents.get(table.file, {}).get("indices", indices) != indices:
                raise InputError(
                    f'--monitor.variables has other indices of "{table.name}" than this run has '
                    "recorded.\nLeave them as they were, or pass another --run_dir."
                )
        for file, about in self._contents.items():
            about["spans"] = self._ended(about["spans"])
            if self._folder and (path := self._folder / file).exists():
                _truncate(path, self.until)
        for table, indices in tables.items():
            spans = self._contents.setdefault(table.file, {"indices": indices, "spans": []})[
                "spans"
            ]
            goes_on = spans and spans[-1][1] == self.until
            spans.append([spans.pop()[0] if goes_on else self.until, None])
        if self._folder and self._contents:
            write_json(self._folder / CONTENTS, self._contents)

    def add(self, table: Table, rows: np.ndarray) -> None:
        if self._folder:
            _append(self._folder / table.file, rows)
        else:
            self._blocks.setdefault(table, []).append(rows)

    def rows(self, table: Table, since: int = 0) -> np.ndarray:
        if table.file not in self._contents:
            raise InputError(
                f'"{table.name}" is not among the {table.kind} that this run monitored.\n'
                f"Name it in monitor.{table.kind}, and keep the run's folder beside its checkpoint."
            )
        if self._folder and (path := self._folder / table.file).exists():
            blocks = [_mapped(path)]
        elif not (blocks := self._blocks.get(table, [])):
            return np.zeros(0, SPIKE)
        return np.concatenate([x[_first(x, since) : _first(x, self.until)] for x in blocks])

    def spans(self, table: Table) -> list[list[int]]:
        """The first timestep of each stretch that it covers, and the one after the last."""
        return self._ended(self._contents[table.file]["spans"])

    def _ended(self, spans: list[list[Any]]) -> list[list[int]]:
        ended = ([start, min(self.until, stop or self.until)] for start, stop in spans)
        return [span for span in ended if span[0] < span[1]]


def _first(rows: np.ndarray, timestep: int) -> int:
    return bisect_left(rows["timestep"], timestep)  # NumPy's search would copy the column.


def _header(dtype: np.dtype, rows: int) -> bytes:
    """NumPy pads it, so that it keeps its length as the number of rows grows."""
    about = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": (rows,)}
    npy.write_array_header_1_0(header := io.BytesIO(), about)
    return header.getvalue()


def _mapped(path: Path) -> np.ndarray:
    try:
        rows: np.ndarray = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        raise _damaged(path) from None
    return rows


def _append(path: Path, rows: np.ndarray) -> None:
    """The header counts the new rows only once they are there, so a kill leaves a whole table."""
    if not path.exists():
        write_bytes(path, _header(rows.dtype, 0))
    earlier = len(_mapped(path))
    header = _header(rows.dtype, earlier + len(rows))
    with writing(path), path.open("r+b") as file:
        file.seek(len(header) + earlier * rows.itemsize)
        file.write(rows.tobytes())
        file.seek(0)
        file.write(header)


def _truncate(path: Path, timestep: int) -> None:
    rows = _mapped(path)
    kept, dtype = _first(rows, timestep), rows.dtype
    del rows
    with writing(path), path.open("r+b") as file:
        file.write(header := _header(dtype, kept))
        file.truncate(len(header) + kept * dtype.itemsize)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is truncated or damaged.\nCopy it again, or delete its folder.")
