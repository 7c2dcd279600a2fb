"""The folders that suite2p, Kilosort and Phy write. Their pickles and scripts are never loaded."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.arrays import spikes
from datamodules.readers.arrays.npy import npy_variable
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.variable import Numbers, Other
from datamodules.readers.files import explaining
from datamodules.readers.options import ReadingOptions

_TRACES = "F", "Fneu", "spks", "F_chan2", "Fneu_chan2"
_UNITS = "spike_clusters", "spike_templates"
_SAMPLE_RATE = re.compile(r"^\s*sample_rate\s*=\s*(?:[\w.]+\()?(\d+\.?\d*(e\+?\d+)?)", re.MULTILINE)


def _present(folder: Path, *names: str) -> list[str]:
    return [name for name in names if (folder / f"{name}.npy").is_file()]


def is_plane(folder: Path) -> bool:
    return bool(_present(folder, "F") and _present(folder, "Fneu", "spks", "iscell"))


def is_sorting(folder: Path) -> bool:
    return bool(_present(folder, "spike_times") and _present(folder, *_UNITS))


def _array(folder: Path, name: str) -> Numbers:
    with explaining(path := folder / f"{name}.npy"):
        if isinstance(found := npy_variable(path), Other):
            raise InputError(f"{path} {found.problem}")
    return found


def read_plane(folder: Path, options: ReadingOptions) -> Iterator[Block]:
    name, there = options.variable or "F", _present(folder, *_TRACES)
    if name not in there:
        raise InputError(
            f'{folder} has no trace "{name}".\nGive --data.variable one of {", ".join(there)}.'
        )
    with explaining(folder):
        traces = _array(folder, name)
        (count, steps), note = traces.shape, f"Read {name}.npy of a suite2p plane"
        names, cells = [f"roi_{number}" for number in range(count)], np.arange(count)
        if _present(folder, "iscell") and not options.columns:
            marks = _array(folder, "iscell").whole()
            if len(marks) not in (count, 2 * count) or not marks.reshape(count, -1)[:, 0].any():
                raise InputError(
                    f"{folder}/iscell.npy marks none of the {count:,} ROIs as a cell.\n"
                    f"Mark some in suite2p, or give --data.path {name}.npy itself."
                )
            cells = cells[marks.reshape(count, -1)[:, 0] > 0]
            note += f", for the {len(cells):,} of {count:,} ROIs that are marked as cells"
        found = Numbers(
            "",
            (steps, len(cells)),
            lambda _: (piece[:, cells] for piece in traces.read(1)),
            time_first=True,
            channels=lambda: [names[cell] for cell in cells],
            notes=lambda: [f"{note}. --data.variable chooses among {', '.join(there)}."],
            plain=True,
        )
        yield from read_series(folder, [found], replace(options, variable=None))


def read_sorting(folder: Path, options: ReadingOptions) -> Iterator[Block]:
    with explaining(folder):
        times, units = (
            _array(folder, n).whole() for n in ("spike_times", _present(folder, *_UNITS)[0])
        )
        script = folder / "params.py"
        rate = _SAMPLE_RATE.search(script.read_text(errors="replace")) if script.is_file() else None
        if not rate and not options.sample_rate and times.dtype.kind in "iu":
            raise InputError(
                f"{folder} holds sorted spikes, and no params.py that gives their sampling rate.\n"
                "Give it in Hz, such as --data.sample_rate 30000."
            )
        noise = [] if options.columns else _noise(folder)
        kept = ~np.isin(units, noise)
        found = spikes.from_list(
            "", times[kept], units[kept], options, 1 / float(rate[1]) if rate else None
        )
        if noise and isinstance(found, Numbers):
            found = found.noting(f"Left out {len(noise):,} cluster(s) that are marked as noise.")
        yield from read_series(folder, [found], options)


def _noise(folder: Path) -> list[int]:
    if not (path := folder / "cluster_group.tsv").is_file():
        return []
    rows = csv.reader(path.read_text(errors="replace").splitlines(), delimiter="\t")
    return [int(row[0]) for row in rows if row[1:2] == ["noise"]]
