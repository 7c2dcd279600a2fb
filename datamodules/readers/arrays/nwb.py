"""Neurodata Without Borders: any TimeSeries in its own units, and spike times as counts."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import h5py
import numpy as np

from datamodules.readers.arrays import hdf5, spikes
from datamodules.readers.arrays.variable import Numbers, Other, Variable, strings
from datamodules.readers.options import ReadingOptions

_SNIPPETS = (
    "holds a waveform for each spike, and no signal over time.\n"
    "Sort the spikes, and save their times as the file's units."
)
_JITTER = 0.1
"""The spread of the steps between timestamps, over their mean, that still counts as regular."""


def is_nwb(file: h5py.File) -> bool:
    return "nwb_version" in file.attrs


def variables(file: h5py.File, options: ReadingOptions) -> list[Variable]:
    found: list[Variable] = []
    for path, node in hdf5.walk(file):
        # Extensions define types of their own, so a type is known by what it holds.
        names = set(node) if isinstance(node, h5py.Group) else set()
        if node is None:
            found.append(Other(path, hdf5.ELSEWHERE))
        elif _holds_snippets(node) and not options.trusting:
            found.append(Other(path, _SNIPPETS))
        elif "data" in names and names & {"timestamps", "starting_time"}:
            found.append(_series(path, node, options))
        elif names >= {"spike_times", "spike_times_index", "id"}:
            found.append(_units(path, node, options))
    return found if options.trusting else [_valid(array, file) for array in found]


def _holds_snippets(node: hdf5.Node) -> bool:
    return hdf5.text_attribute(node, "neurodata_type") == "SpikeEventSeries"


def _series(name: str, group: h5py.Group, options: ReadingOptions) -> Variable:
    data = hdf5.member(group, "data")
    stored = hdf5.variable(name, data)
    if data is None or isinstance(stored, Other):
        return stored

    names, stamps = list(stored.channels() or _channels(group)), hdf5.member(group, "timestamps")
    notes, axis = [], int(options.time_axis == 1 and data.ndim == 2)
    if options.time_axis is None and data.ndim == 2 and not options.trusting:
        rows, columns = data.shape
        if len(names) == rows != columns or (stamps is not None and len(stamps) == columns != rows):
            axis = 1
            notes.append(
                f'warning: "{name}" is stored as channels by time, against the standard, and was '
                "turned to fit its electrodes or timestamps."
            )

    def read(_: int) -> Iterator[np.ndarray]:
        scale = np.asarray(data.attrs.get("conversion", 1), np.float64)
        offset = np.asarray(data.attrs.get("offset", 0), np.float64)
        if (per_channel := hdf5.member(group, "channel_conversion")) is not None:
            scale = scale * per_channel[()].reshape(-1, *[1] * (data.ndim - 2))
        return (piece * scale + offset for piece in stored.read(axis))

    return Numbers(
        name,
        stored.shape[::-1] if axis else stored.shape,
        read,
        time_first=True,
        channels=lambda: names,
        notes=lambda: [*notes, *stored.notes(), *_timing_notes(name, group)],
        times=partial(_seconds, group),
        obeys_time_axis=bool(axis),
    )


def _seconds(series: h5py.Group, rows: np.ndarray) -> np.ndarray:
    if (stamps := hdf5.member(series, "timestamps")) is not None:
        found = stamps[rows[0] : rows[-1] + 1].astype(float)
        return np.pad(found, (0, len(rows) - len(found)), constant_values=np.nan)
    if (start := hdf5.member(series, "starting_time")) is None or not start.attrs.get("rate"):
        return np.full(len(rows), np.nan)
    return np.asarray(float(np.ravel(start[()])[0]) + rows / float(start.attrs["rate"]))


def _channels(series: h5py.Group) -> list[str]:
    """The first column of the table of electrodes or of ROIs that tells the channels apart."""
    kind = "roi" if "rois" in series else "electrode"
    region = hdf5.member(series, f"{kind}s")
    if region is None or "table" not in region.attrs:
        return []
    table = series.file[region.attrs["table"]]
    for heading in "label", "channel_name", "id":
        if isinstance(column := hdf5.member(table, heading), h5py.Dataset):
            names = strings(column[()][region[()]])
            if all(names) and len(set(names)) == len(names):
                return [f"{kind}_{n}" for n in names] if heading == "id" else names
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


def _units(name: str, table: h5py.Group, options: ReadingOptions) -> Variable:
    times, ends, ids = (hdf5.member(table, n) for n in ("spike_times", "spike_times_index", "id"))
    if times is None or ends is None or ids is None:
        return Other(name, hdf5.ELSEWHERE)
    if problem := hdf5.problem(times):
        return Other(name, problem)

    def trains() -> Iterator[spikes.Train]:
        for unit, (start, end) in enumerate(pairwise([0, *ends[()].tolist()])):
            yield 0, unit, times[start:end]

    spans, lasts = hdf5.member(table, "obs_intervals"), hdf5.member(table, "obs_intervals_index")
    observed = []
    if spans is not None and lasts is not None and spans.size and not options.trusting:
        observed = np.split(spans[()] / (options.sample_rate or 1), lasts[:-1].astype(int))
    names = [f"unit_{n}" for n in strings(ids[()])]
    return spikes.counted(name, names, trains, options, 1.0, observed)


def _valid(array: Variable, file: h5py.File) -> Variable:
    ends = [hdf5.member(file, f"intervals/invalid_times/{end}_time") for end in ("start", "stop")]
    spans = np.transpose([end[()] for end in ends if end is not None])
    if not isinstance(array, Numbers) or array.times is None or not spans.size:
        return array
    times, observed = array.times, array.kept

    def kept(rows: np.ndarray) -> np.ndarray:
        return ~spikes.within(times(rows), spans) & (observed(rows) if observed else True)

    why = " or ".join(filter(None, [array.why, "the file marks the time as invalid"]))
    return replace(array, kept=kept, why=why)
