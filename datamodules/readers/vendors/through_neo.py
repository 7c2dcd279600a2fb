"""Extracellular and intracellular recordings, as Neo reads them, a piece at a time."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.block import Block
from datamodules.readers.arrays import spikes
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.variable import BLOCK_VALUES, Numbers, Variable
from datamodules.readers.files import explaining
from datamodules.readers.options import ReadingOptions

EXTENSIONS = (
    *(".abf", ".axgd", ".axgx", ".brw", ".edr", ".nev", ".nex", ".nix", ".plx", ".rec", ".rhd"),
    *(".rhs", ".smr", ".trc", ".wcp", ".xdat", *(f".ns{number}" for number in range(1, 7))),
)
"""Known without importing Neo, and so looked for in folders."""
FOLDER_MARKS = {
    ".oebin": "OpenEphysBinary",
    ".continuous": "OpenEphys",
    ".meta": "SpikeGLX",
    ".ncs": "Neuralynx",
    ".nse": "Neuralynx",
    ".ntt": "Neuralynx",
    ".tsq": "Tdt",
    ".mpx": "AlphaOmega",
}
"""A file with this extension makes its folder one recording."""
_UNUSED = "RawBinarySignalRawIO", "Plexon2RawIO", "ExampleRawIO"
"""The first would guess the layout, and the second downloads a library and runs it."""


def readers_for(path: Path) -> list[Any]:
    from neo import rawio

    if path.is_dir():
        marks = {FOLDER_MARKS.get(file.suffix.lower()) for file in path.iterdir()}
        return [getattr(rawio, f"{mark}RawIO") for mark in sorted(filter(None, marks))]
    found = rawio.get_rawio(path, exclusive_rawio=False) if path.suffix else []
    return [r for r in found if r.rawmode != "one-dir" and r.__name__ not in _UNUSED]


def read_with_neo(path: Path, options: ReadingOptions) -> Iterator[Block]:
    with explaining(path):
        reader = _opened(path)
        segments = [
            (b, s) for b in range(reader.block_count()) for s in range(reader.segment_count(b))
        ]
        streams = range(reader.signal_streams_count())
        found: list[Variable] = [_stream(reader, number, segments) for number in streams]
        if reader.spike_channels_count():
            found.append(_units(reader, segments, options))
        # A line that only synchronises is no rival to the signal.
        signals = [v for v in found if options.variable or "sync" not in v.name.lower()]
        yield from read_series(path, signals or found, options)


def _opened(path: Path) -> Any:
    *others, last = readers_for(path)
    for kind in *others, last:
        try:
            with warnings.catch_warnings(action="ignore"):
                reader = kind(str(path))
                reader.logger.setLevel(logging.ERROR)
                reader.parse_header()
            return reader
        except Exception:
            if kind is last:
                raise


def _stream(reader: Any, number: int, segments: list[tuple[int, int]]) -> Numbers:
    stream, channels = reader.header["signal_streams"][number], reader.header["signal_channels"]
    channels = channels[channels["stream_id"] == stream["id"]]
    edges = np.cumsum([0, *(reader.get_signal_size(*place, number) for place in segments)])
    starts = np.array([reader.get_signal_t_start(*place, number) for place in segments], float)
    rate, stride = reader.get_signal_sampling_rate(number), max(1, BLOCK_VALUES // len(channels))

    def read(_: int) -> Iterator[np.ndarray]:
        for place, size in zip(segments, np.diff(edges).tolist(), strict=True):
            for first in range(0, size, stride):
                raw = reader.get_analogsignal_chunk(
                    *place, first, min(size, first + stride), number
                )
                yield reader.rescale_signal_raw_to_float(raw, "float64", number)

    def times(rows: np.ndarray) -> np.ndarray:
        segment = np.searchsorted(edges, rows, side="right") - 1
        return np.asarray(starts[segment] + (rows - edges[segment]) / rate)

    units = ", ".join(sorted(set(filter(None, channels["units"])))) or "the file's own units"
    return Numbers(
        str(stream["name"]),
        (int(edges[-1]), len(channels)),
        read,
        time_first=True,
        channels=lambda: channels["name"].tolist(),
        notes=lambda: [f"Sampled at {rate:g} Hz, in {units}."],
        times=times,
        breaks=edges[1:-1].tolist(),
    )


def _units(reader: Any, segments: list[tuple[int, int]], options: ReadingOptions) -> Variable:
    names = reader.header["spike_channels"]["name"].tolist()

    def trains() -> Iterator[spikes.Train]:
        for trial, place in enumerate(segments):
            for unit in range(len(names)):
                stamps = reader.get_spike_timestamps(*place, unit, None, None)
                yield trial, unit, np.asarray(reader.rescale_spike_timestamp(stamps, "float64"))

    return spikes.counted("spikes", names, trains, options, 1.0)
