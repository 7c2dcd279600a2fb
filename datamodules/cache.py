"""Files of any format, converted once into a memory-mapped float32 array.

An entry is one file: the rows, their times, a JSON description, and the description's length. It
appears by a rename, so it is whole or absent; and one that is cut short has lost its description.
"""

import hashlib
import io
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from filelock import FileLock
from rich.console import Console
from rich.progress import Progress

from datamodules.block import Block, Reader
from datamodules.errors import InputError
from datamodules.readers.files import unreadable
from datamodules.segments import Segments
from datamodules.timeline import NO_TRIAL, Timeline
from impression_native.folders import cache_folder

VERSION = 4
"""Raise this whenever the layout or any reader's output changes."""
STORED = np.dtype("<f4")
_SECONDS = np.dtype("<f8")
LENGTH_BYTES = 8


@dataclass(frozen=True)
class Converted:
    """The rows of some files, joined."""

    values: np.ndarray
    """[rows, channels], float32, read-only, and relative to `origin`."""
    origin: np.ndarray
    """The first row, float64. Taking it out keeps a tiny signal on a large offset."""
    rows_per_file: list[int]
    channels: list[str]
    notes: list[str]
    digest: str
    """Of the content alone: block sizes, paths and times do not enter it."""
    segments: Segments
    """The runs of rows that follow on from each other."""
    trials: np.ndarray
    """The trial of each segment, as its file numbers it, or NO_TRIAL."""
    times: np.ndarray
    """The seconds of the last so many rows: none, unless a file has a clock."""

    @property
    def has_trials(self) -> bool:
        return bool((self.trials != NO_TRIAL).any())

    @property
    def files(self) -> np.ndarray:
        """The index of each segment's file."""
        return np.searchsorted(np.cumsum(self.rows_per_file), self.segments.starts, side="right")

    @property
    def trial_starts(self) -> np.ndarray:
        """The first row of each trial."""
        return self.segments.starts[np.r_[True, (np.diff(self.trials) | np.diff(self.files)) != 0]]

    def seconds(self, rows: np.ndarray) -> np.ndarray:
        """NaN for a row whose file has no clock. Some file must have one."""
        timed = rows - (len(self.values) - len(self.times))
        return np.where(timed < 0, np.nan, self.times[timed.clip(min=0)])


def convert(
    source: Path, files: Sequence[Path], read: Reader, options: object, parts: Sequence[Path] = ()
) -> Converted:
    """The rows of `files`, from the cache if they are there and up to date.

    Args:
        source: The file or folder that the user named. It has one entry for each set of options,
            which is replaced when a file in it is changed, added or removed.
        files: What to convert, in order.
        read: Yields the blocks of one file.
        options: Whatever else decides the rows, as values that JSON can hold.
        parts: Other files that `read` opens.
    """
    folder = cache_folder()
    entry, key = _address(source, [*files, *parts], options)
    if converted := _load(entry, key):
        return converted
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(entry.with_suffix(".lock")):
            # Another process may have done the work while this one waited.
            return _load(entry, key) or _store(entry, key, files, read)
    except OSError as error:
        raise InputError(
            f"The cache in {folder} cannot be written: {error.strerror or error}.\n"
            "Make room there, or set IMPRESSION_CACHE to another folder."
        ) from error


def convert_in_memory(files: Sequence[Path], read: Reader) -> Converted:
    """The same without the cache."""
    description = _write_rows(rows := io.BytesIO(), io.BytesIO(), files, read)
    return _described(np.frombuffer(rows.getbuffer(), np.uint8), description)


def cached(source: Path, files: Sequence[Path], options: object) -> Converted | None:
    """What `convert` would return, if that takes no converting."""
    return _load(*_address(source, files, options))


def _address(source: Path, files: Sequence[Path], options: object) -> tuple[Path, str]:
    entry = cache_folder() / f"{_hash(str(source.resolve()), options)[:32]}.rows"
    return entry, _hash(VERSION, options, [_stamp(file) for file in files])


def _hash(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _stamp(file: Path) -> tuple[str, int, int]:
    try:
        status = file.stat()
    except OSError as error:
        raise unreadable(file, error) from error
    return os.path.realpath(file), status.st_size, status.st_mtime_ns


def _load(entry: Path, key: str) -> Converted | None:
    """None if the entry is missing, outdated or damaged."""
    try:
        with entry.open("rb") as handle:
            end = handle.seek(-LENGTH_BYTES, os.SEEK_END)
            length = int.from_bytes(handle.read(), "little")
            size = handle.seek(end - length)
            # A damaged length must not make this read gigabytes.
            if not handle.peek().startswith(b'{"key": "' + key.encode()):
                return None
            description = json.loads(handle.read(length))
            converted = _map(handle, description)
            return converted if converted.values.nbytes + converted.times.nbytes == size else None
    except (OSError, ValueError, KeyError):
        return None


def _map(handle: BinaryIO, description: dict[str, Any]) -> Converted:
    size = _value_bytes(description) + _SECONDS.itemsize * description["timed"]
    return _described(np.asarray(np.memmap(handle, np.uint8, mode="r", shape=size)), description)


def _value_bytes(description: dict[str, Any]) -> int:
    return int(STORED.itemsize * sum(description["rows_per_file"]) * len(description["channels"]))


def _described(content: np.ndarray, description: dict[str, Any]) -> Converted:
    values, times = np.split(content, [_value_bytes(description)])
    edges = np.array([*description["starts"], sum(description["rows_per_file"])])
    return Converted(
        values=values.view(STORED).reshape(-1, len(description["channels"])),
        times=times.view(_SECONDS),
        segments=Segments(edges[:-1], edges[1:]),
        trials=np.array(description["trials"]),
        origin=np.array(description["origin"]),
        rows_per_file=description["rows_per_file"],
        channels=description["channels"],
        notes=description["notes"],
        digest=description["digest"],
    )


def _store(entry: Path, key: str, files: Sequence[Path], read: Reader) -> Converted:
    # The name is fixed, so what a killed process left behind is overwritten.
    partial = entry.with_suffix(".partial")
    entry.unlink(missing_ok=True)
    try:
        with partial.open("wb") as handle, tempfile.TemporaryFile(dir=entry.parent) as times:
            description = {"key": key, **_write_rows(handle, times, files, read)}
            text = json.dumps(description).encode()
            handle.write(text + len(text).to_bytes(LENGTH_BYTES, "little"))
            handle.flush()
            os.fsync(handle.fileno())
        partial.replace(entry)
    finally:
        partial.unlink(missing_ok=True)
    with entry.open("rb") as stored:
        return _map(stored, description)


def _write_rows(
    handle: BinaryIO, times: IO[bytes], files: Sequence[Path], read: Reader
) -> dict[str, Any]:
    """Write the rows of every file and then their times, and return their description."""
    origin, timeline = None, Timeline(times)
    channels: list[str] = []
    rows_per_file = []
    notes: dict[str, None] = {}
    content = hashlib.sha256()
    with _progress_bar() as bar:
        task = bar.add_task("Converting", total=len(files) if len(files) > 1 else None)
        for file in bar.track(files, task_id=task) if len(files) > 1 else files:
            rows = 0
            timeline.begin_file()
            for block in _blocks(file, read):
                notes.update(dict.fromkeys(block.notes))
                if not len(block.values):
                    continue
                if origin is None:
                    origin, channels = _first_known(block.values), list(block.channels)
                if list(block.channels) != channels:
                    raise InputError(
                        f"{file} has other channels than {files[0]}.\n"
                        "Give every file the same channels, in the same order."
                    )
                stored = _relative(block.values, origin, file, block.has_gaps)
                handle.write(stored.data)
                content.update(stored.data)
                timeline.add(block)
                rows += len(stored)
                bar.update(task, description=f"Converting: {handle.tell() / 1e6:,.0f} MB")
            if not rows:
                raise InputError(f"{file} holds no data.\nRemove it, or give another --data.path.")
            rows_per_file.append(rows)
            notes.update(dict.fromkeys(timeline.notes(file)))
    assert origin is not None, "there is at least one file"
    layout = {"origin": origin.tolist(), "rows_per_file": rows_per_file, "channels": channels}
    timed = times.tell() // _SECONDS.itemsize
    times.seek(0)
    shutil.copyfileobj(times, handle)
    segments = {"starts": timeline.starts, "trials": timeline.trials, "timed": timed}
    return layout | segments | {"notes": list(notes), "digest": _hash(layout, content.hexdigest())}


def _first_known(values: np.ndarray) -> np.ndarray:
    first = values[np.isfinite(values).argmax(axis=0), np.arange(values.shape[1])]
    return np.asarray(np.nan_to_num(first.astype(np.float64), posinf=0, neginf=0))


def _blocks(file: Path, read: Reader) -> Iterator[Block]:
    """A failure to read is the file's, and must not be reported as the cache's."""
    try:
        yield from read(file)
    except OSError as error:
        raise unreadable(file, error) from error


def _relative(values: np.ndarray, origin: np.ndarray, file: Path, gaps: bool) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        stored = np.ascontiguousarray(values - origin, STORED)
    if not np.isfinite(stored).all() and (not gaps or np.isinf(stored).any()):
        raise InputError(
            f"{file} has values that are NaN, infinite or too large for float32.\n"
            "Replace or rescale them."
        )
    return stored


def _progress_bar() -> Progress:
    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
