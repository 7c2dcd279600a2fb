"""`inspect`: what would be read. It loads no PyTorch, and reads only the start of a long file."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.block import Block, Reader
from datamodules.cache import Converted, convert_in_memory
from datamodules.errors import InputError
from datamodules.readers.catalogue import catalogue
from datamodules.readers.options import DEFAULTS, LEAST_ROWS, ReadingOptions
from datamodules.readers.reading import read_path
from lightning_app.commands.invocation import Invocation
from lightning_app.system.console import console, shown
from lightning_app.system.storage import writing

_MOST_VALUES, _MOST_FILES = 2**20, 50
_BARS, _PLAIN_BARS, _BAR_COUNT = "▁▂▃▄▅▆▇█", "_.-~=+*#", 40
_DRAWN_ROWS, _DRAWN_CHANNELS = 2000, 32


def inspect(invocation: Invocation) -> None:
    path, options = _request(invocation)
    found = catalogue(path, options)
    files, cut = list(found.formats), set[Path]()

    def start_of(files: list[Path], read: Reader) -> Converted:
        def head(file: Path) -> Iterator[Block]:
            left = _MOST_VALUES // len(files)
            for block in read(file):
                if left <= 0 and len(block.values):
                    cut.add(file)
                    return
                left -= block.values.size
                yield block

        return convert_in_memory(files, head)

    first = found._replace(formats={file: found.formats[file] for file in files[:_MOST_FILES]})
    data = read_path(path, first, options, options.given, start_of)
    values, is_whole = data.values + data.origin, not cut and len(files) <= _MOST_FILES
    for file, rows in zip(files, data.rows_per_file, strict=False):
        more = "more than " * (file in cut)
        console.print(
            f"{shown(file)} is {found.formats[file].name}, with {more}{rows:,} timesteps."
        )
    for file in files[_MOST_FILES:]:
        console.print(f"{shown(file)} would be read too.")
    for file in found.left_out:
        console.print(f"Left out {shown(file)}.")
    for line in *data.notes, *_summary(data, is_whole):
        console.print(line)
    _print_channels(data.channels, values)
    if invocation.out:
        _draw(invocation.out, data.channels, values)
        console.print(f"The picture is {shown(invocation.out)}.")


def _request(invocation: Invocation) -> tuple[Path, ReadingOptions]:
    """A config's other sections say how to learn, and are passed over."""
    settings = invocation.settings
    for flag in settings.flags:
        if flag.partition("=")[0].removeprefix("--data.") not in ("path", *DEFAULTS):
            raise InputError(
                f"{flag.partition('=')[0]} is not an option of inspect.\n"
                f"It takes --data.path, and these after --data.: {', '.join(DEFAULTS)}."
            )
    if not (path := settings.given("data.path")):
        raise InputError("No data was given.\nPass --data.path FILE_OR_FOLDER.")
    if invocation.out and invocation.out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out {invocation.out} is no picture.\nGive a .png, .pdf or .svg file.")
    given = {
        name: value
        for name in DEFAULTS
        if (value := settings.given(f"data.{name}")) not in (None, "null")
    }
    options = ReadingOptions(**{name: _typed(name, value) for name, value in given.items()})
    return Path(str(path)).expanduser().absolute(), options


_CHOICES: dict[str, dict[str, Any]] = {
    "time_axis": {"0": 0, "1": 1, "2": 2},
    "missing": {name: name for name in ("error", "interpolate", "mask")},
    "decimal": {".": ".", ",": ","},
    "header": {"true": True, "false": False},
}


def _typed(name: str, value: Any) -> Any:
    """The parser of the other commands needs the stream's class, and that needs PyTorch."""
    try:
        if name in _CHOICES:
            return _CHOICES[name][str(value).lower()]
        if name == "columns":
            return tuple(map(str, json.loads(value) if isinstance(value, str) else value))
        return float(value) if name in ("bin_seconds", "sample_rate") else str(value)
    except (KeyError, ValueError, TypeError):
        fitting = " or ".join(_CHOICES.get(name, ["a list" if name == "columns" else "a number"]))
        raise InputError(f"--data.{name} is {value}.\nGive {fitting}.") from None


def _summary(data: Converted, is_whole: bool) -> Iterator[str]:
    counts = f"{len(data.values):,} timesteps of {len(data.channels):,} channel(s)"
    if data.has_trials or len(data.segments.starts) > 1:
        starts, what = (
            (data.trial_starts, "trial") if data.has_trials else (data.segments.starts, "segment")
        )
        counts += f", in {len(starts):,} {what}(s)"
    yield f"There are {counts}." if is_whole else f"This is of the first {counts}."
    if len(steps := np.diff(data.times)) and len(steps := steps[steps > 0]):
        yield f"A timestep lasts {np.median(steps):.6g} s."
    if is_whole and len(data.values) < LEAST_ROWS:
        yield f"warning: training needs at least {LEAST_ROWS} timesteps."


def _print_channels(names: list[str], values: np.ndarray) -> None:
    width, bars = (
        min(30, max(7, *map(len, names))),
        _BARS if "utf" in console.encoding else _PLAIN_BARS,
    )
    with warnings.catch_warnings(action="ignore"):  # A channel may be all gaps.
        means = np.array(
            [np.nanmean(part, 0) for part in np.array_split(values, min(_BAR_COUNT, len(values)))]
        )
        levels = np.nan_to_num(
            (means - np.nanmin(means, 0)) / (np.nanmax(means, 0) - np.nanmin(means, 0))
        )
        figures = np.transpose([f(values, 0) for f in (np.nanmin, np.nanmean, np.nanmax)])
    lines = [f"  {'channel':<{width}} {'least':>10} {'mean':>10} {'most':>10}  over time"]
    for name, row, level in zip(names, figures, np.rint(7 * levels.T).astype(int), strict=True):
        numbers = " ".join(f"{value:10.4g}" for value in row)
        lines.append(f"  {name:<{width}} {numbers}  {''.join(bars[each] for each in level)}")
    print("\n".join(lines))


def _draw(out: Path, names: list[str], values: np.ndarray) -> None:
    from matplotlib.figure import Figure

    values = np.ma.masked_invalid(values[:_DRAWN_ROWS, :_DRAWN_CHANNELS])
    places, spread = -5 * np.arange(values.shape[1]), values.std(0)
    figure = Figure((10, 1.2 + 0.25 * len(places)), layout="constrained")
    panel = figure.subplots()
    panel.plot((values - values.mean(0)) / np.where(spread > 0, spread, 1) + places, lw=0.6)
    panel.set_yticks(places, [name[:30] for name in names[: len(places)]], parse_math=False)
    panel.set(
        xlabel="timestep", xlim=(0, len(values)), title="The first channels, each in its own scale"
    )
    with writing(out):
        figure.savefig(out, dpi=120)
