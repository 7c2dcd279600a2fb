"""Neurodata Without Borders: any TimeSeries in its own units, and spike times as counts."""

import math
from collections.abc import Iterator
from functools import partial

import h5py
import numpy as np

from datamodules.errors import InputError
from datamodules.readers.arrays import hdf5
from datamodules.readers.arrays.scratch import scratch_array
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable, pieces, strings

_JITTER = 0.1
"""The spread of the steps between timestamps, over their mean, that still counts as regular."""
_LONGEST_SILENT_START = 60.0
_MOST_COUNTS = 10**10


def is_nwb(file: h5py.File) -> bool:
    return "nwb_version" in file.attrs


def variables(file: h5py.File, bin_seconds: float) -> list[Variable]:
    found: list[Variable] = []
    for path, node in hdf5.walk(file):
        # Extensions define types of their own, so a type is known by what it holds.
        names = set(node) if isinstance(node, h5py.Group) else set()
        if node is None:
            found.append(Other(path, hdf5.ELSEWHERE))
        elif "data" in names and names & {"timestamps", "starting_time"}:
            found.append(_series(path, node))
        elif names >= {"spike_times", "spike_times_index", "id"}:
            found.append(_units(path, node, bin_seconds))
    return found


def _series(name: str, group: h5py.Group) -> Variable:
    data = hdf5.member(group, "data")
    stored = hdf5.variable(name, data)
    if data is None or isinstance(stored, Other):
        return stored

    def read(axis: int) -> Iterator[np.ndarray]:
        scale = np.asarray(data.attrs.get("conversion", 1), np.float64)
        offset = np.asarray(data.attrs.get("offset", 0), np.float64)
        if (per_channel := hdf5.member(group, "channel_conversion")) is not None:
            scale = scale * per_channel[()].reshape(-1, *[1] * (data.ndim - 2))
        return (piece * scale + offset for piece in stored.read(axis))

    return Numbers(
        name,
        stored.shape,
        read,
        time_first=True,
        channels=lambda: stored.channels() or _electrodes(group),
        notes=lambda: [*stored.notes(), *_timing_notes(name, group)],
        times=partial(_seconds, group),
    )


def _seconds(series: h5py.Group, rows: np.ndarray) -> np.ndarray:
    if (stamps := hdf5.member(series, "timestamps")) is not None:
        found = stamps[rows[0] : rows[-1] + 1].astype(float)
        return np.pad(found, (0, len(rows) - len(found)), constant_values=np.nan)
    if (start := hdf5.member(series, "starting_time")) is None or not start.attrs.get("rate"):
        return np.full(len(rows), np.nan)
    return np.asarray(float(np.ravel(start[()])[0]) + rows / float(start.attrs["rate"]))


def _electrodes(series: h5py.Group) -> list[str]:
    """The first column of the electrodes table that tells the series' channels apart."""
    region = hdf5.member(series, "electrodes")
    if region is None or "table" not in region.attrs:
        return []
    table = series.file[region.attrs["table"]]
    for heading in "label", "channel_name", "id":
        if isinstance(column := hdf5.member(table, heading), h5py.Dataset):
            names = strings(column[()][region[()]])
            if all(names) and len(set(names)) == len(names):
                return [f"electrode_{n}" for n in names] if heading == "id" else names
    return []


def _timing_notes(name: str, series: h5py.Group) -> list[str]:
    times = hdf5.member(series, "timestamps")
    if times is None or times.size < 3:
        return []
    least, most, last = math.inf, -math.inf, np.empty(0)
    for piece in hdf5.dataset_pieces(times, 0):
        steps = np.diff(np.concatenate([last, piece]))
        least, most, last = steps.min(initial=least), steps.max(initial=most), piece[-1:]
    if most - least <= _JITTER * (times[-1] - times[0]) / (len(times) - 1):
        return []
    return [f'The timestamps of "{name}" are irregular; its rows are read as evenly spaced.']


def _units(name: str, table: h5py.Group, bin_seconds: float) -> Variable:
    times, ends, ids = (hdf5.member(table, n) for n in ("spike_times", "spike_times_index", "id"))
    if times is None or ends is None or ids is None:
        return Other(name, hdf5.ELSEWHERE)
    if problem := hdf5.problem(times):
        return Other(name, problem)

    def bins_of(seconds: np.ndarray) -> np.ndarray:
        # The nudge keeps a spike on an edge, such as 0.06 / 0.02, out of the bin before.
        return np.floor(seconds[np.isfinite(seconds)].astype(np.float64) / bin_seconds + 1e-9)

    first, last = math.inf, -math.inf
    for bins in map(bins_of, hdf5.dataset_pieces(times, 0)):
        first, last = bins.min(initial=first), bins.max(initial=last)
    if first > last:
        return Other(name, EMPTY)
    # Rows line up with the session's clock, unless that would begin with a long silence.
    if 0 < first * bin_seconds <= _LONGEST_SILENT_START:
        first = 0
    shape = int(last - first) + 1, len(ids)

    def read(axis: int) -> Iterator[np.ndarray]:
        if math.prod(shape) > _MOST_COUNTS:
            raise InputError(
                f'{table.file.filename}: the spikes of "{name}" span {shape[0]:,} bins of '
                f"{bin_seconds:g} s, which is too many.\nGive a wider --data.bin_seconds."
            )
        counts, start = scratch_array(shape, np.uint32, "F"), 0
        for unit, end in enumerate(ends[()].tolist()):
            bins, spikes = np.unique(bins_of(times[start:end]) - first, return_counts=True)
            counts[bins.astype(np.int64), unit], start = spikes, end
        return pieces(counts, axis)

    note = f"Counted spikes in bins of {bin_seconds:g} s, from {first * bin_seconds:.12g} s."
    return Numbers(
        name,
        shape,
        read,
        True,
        lambda: [f"unit_{n}" for n in strings(ids[()])],
        lambda: [note],
        times=lambda rows: (first + rows) * bin_seconds,
    )
