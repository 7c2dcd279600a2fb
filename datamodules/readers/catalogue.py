"""What a path holds: which files are the recording, and which only stand beside it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers import arrays, clocks, sound, table
from datamodules.readers.channels import listed
from datamodules.readers.files import all_files, extension
from datamodules.readers.options import ReadingOptions
from datamodules.readers.table import workbooks
from datamodules.readers.vendors import sorters, through_mne, through_neo

_MAYBE_TABLES = ".txt", ".dat"
_BESIDE_A_HEADER = ".eeg", ".dat", ".vmrk", ".fdt"
_SIDECAR = re.compile(
    r"(^|.* )(events?|channels|electrodes|scans|sessions|participants|timestamps|sample numbers"
    r"|labels|metadata|readme|markers|annotations|triggers)"
)
_ALWAYS = {"missing", "files"}
_OF_SERIES = _ALWAYS | {"columns", "time_axis", "bin_seconds", "sample_rate"}


@dataclass(frozen=True)
class Format:
    name: str
    read: Callable[[Path, ReadingOptions], Iterator[Block]]
    takes: set[str]
    """The options that it obeys."""


SOUND = Format("audio", lambda path, _: sound.read_sound(path), _ALWAYS)
_TEXT = Format(
    "a table", table.read_table, _OF_SERIES | {"encoding", "separator", "decimal", "header"}
)
_WORKBOOK = Format("a workbook", table.read_table, _OF_SERIES | {"variable", "decimal", "header"})
_ARRAY = Format("a single array", arrays.read_array, _OF_SERIES)
_ARRAYS = Format("a file of arrays", arrays.read_array, _OF_SERIES | {"variable"})
_MNE = Format("an EEG or MEG recording", through_mne.read_with_mne, _OF_SERIES)
_NEO = Format("a recording system's", through_neo.read_with_neo, _OF_SERIES | {"variable"})
_PLANE = Format("a suite2p plane", sorters.read_plane, _OF_SERIES | {"variable"})
_SORTING = Format("sorted spikes", sorters.read_sorting, _OF_SERIES)
_BY_EXTENSION = (
    dict.fromkeys(sound.EXTENSIONS, SOUND)
    | dict.fromkeys((*table.EXTENSIONS, *_MAYBE_TABLES), _TEXT)
    | dict.fromkeys(workbooks.EXTENSIONS, _WORKBOOK)
    | dict.fromkeys(arrays.EXTENSIONS, _ARRAYS)
    | {".npy": _ARRAY}
    | dict.fromkeys(through_mne.EXTENSIONS, _MNE)
    | dict.fromkeys(through_neo.EXTENSIONS, _NEO)
)


class Catalogue(NamedTuple):
    formats: dict[Path, Format]
    """What is to be read, in order. A folder that is one recording counts as a file."""
    left_out: list[Path]
    parts: list[Path]
    """Other files that are read along with those."""
    warnings: tuple[str, ...] = ()


def catalogue(path: Path, options: ReadingOptions) -> Catalogue:
    found = all_files(path)
    if not path.is_dir():
        return _of_file(path, options)
    if pattern := options.files:
        chosen = [
            f
            for f in found
            if fnmatch(f.name, pattern) or fnmatch(str(f.relative_to(path)), pattern)
        ]
        if not chosen:
            raise InputError(
                f'--data.files "{pattern}" matches nothing in {path}.\n'
                f"It holds {_named(path, found)}."
            )
        found = chosen
    folders = dict.fromkeys(file.parent for file in found if not pattern and not options.trusting)
    wholes = {folder: kind for folder in folders if (kind := _folder_format(folder))}
    if len(wholes) > 1:
        raise InputError(
            f"{path} holds several recordings, whose channels are not the same: "
            f"{_named(path, list(wholes))}.\nGive --data.path one of them."
        )
    formats, warnings = (wholes, ()) if wholes else _of_one_kind(path, found, options)
    parts = [part for file, kind in formats.items() for part in _parts(file, kind)]
    return Catalogue(formats, sorted(set(found) - {*formats, *parts}), parts, warnings)


def _folder_format(folder: Path) -> Format | None:
    for file in folder.iterdir():
        is_whole = file.suffix != ".meta" or file.with_suffix(".bin").exists()
        if file.suffix.lower() in through_neo.FOLDER_MARKS and is_whole:
            return _NEO
    return _PLANE if sorters.is_plane(folder) else _SORTING if sorters.is_sorting(folder) else None


def _format(file: Path) -> Format | None:
    kind = _BY_EXTENSION.get(extension(file))
    return kind if file.suffix.lower() != ".gz" or kind in (_TEXT, _MNE) else None


def _of_file(file: Path, options: ReadingOptions) -> Catalogue:
    """One part of a recording stands for the whole."""
    kind, suffix = _format(file), file.suffix.lower()
    headers = [
        h
        for e in (".vhdr", ".set")
        if suffix in _BESIDE_A_HEADER and (h := file.with_suffix(e)).exists()
    ]
    if headers:
        file, kind = headers[0], _MNE
    elif (
        file.stem in ("spike_times", "spike_clusters")
        and sorters.is_sorting(file.parent)
        and not options.trusting
    ):
        file, kind = file.parent, _SORTING
    elif suffix in (".dat", ".bin", *through_neo.FOLDER_MARKS):
        home = (
            file.parents[2]
            if file.name == "continuous.dat" and len(file.parents) > 2
            else file.parent
        )
        if (suffix != ".dat" or home != file.parent) and _folder_format(home) is _NEO:
            raise InputError(
                f"{file} is part of a recording.\nGive --data.path its folder, {home}."
            )
        kind = _NEO if suffix == ".dat" and file.with_suffix(".xml").exists() else kind
    if kind is None and not through_neo.readers_for(file):
        raise _unknown(f"{file} is not a file")
    return Catalogue({file: kind or _NEO}, [], _parts(file, kind or _NEO))


def _parts(file: Path, kind: Format) -> list[Path]:
    if file.is_dir():
        return all_files(file)
    if kind not in (_MNE, _NEO):
        return []
    return sorted(
        f
        for f in file.parent.iterdir()
        if f != file
        and f.is_file()
        and _stem(f) == _stem(file)
        and _format(f) in (None, kind, _TEXT)
        and extension(f) not in table.EXTENSIONS
    )


def _stem(file: Path) -> Path:
    """The same for all files of one recording. A long FIF file goes on in name-1.fif."""
    return file.with_name(re.sub(r"-\d+$", "", file.stem) if file.suffix == ".fif" else file.stem)


def _of_one_kind(
    folder: Path, found: list[Path], options: ReadingOptions
) -> tuple[dict[Path, Format], tuple[str, ...]]:
    """The files to read, and any warnings about that choice.

    Of audio and numbers it takes the more numerous: the other is likely to describe it.
    """
    known = {file: kind for file in found if (kind := _format(file))}
    if options.trusting:
        known = {
            f: k for f, k in known.items() if k not in (_MNE, _NEO, _WORKBOOK) and f.suffix != ".gz"
        }
    elif not options.files:
        main = {
            f: k
            for f, k in known.items()
            if not _SIDECAR.fullmatch(clocks.words(f.name.partition(".")[0]))
        }
        known = main or known
    texts = [file for file in known if extension(file) in _MAYBE_TABLES]
    sounds = [file for file, kind in known.items() if kind is SOUND]
    vendors = [file for file, kind in known.items() if kind in (_MNE, _NEO)]
    series = [file for file in known if file not in {*texts, *sounds, *vendors}]
    if sounds and len(sounds) == len(series) and not vendors:
        raise _either(folder, sounds, series)
    taken = max(sounds, series, key=len)
    warnings: tuple[str, ...] = ()
    if vendors:
        vendors = [file for file in vendors if not _continues_another(file, known)]
        vendors = list({(_stem(f) if known[f] is _NEO else f): f for f in vendors}.values())
        whole = [*vendors, *(part for file in vendors for part in _parts(file, known[file]))]
        if 5 * _bytes(taken) > _bytes(whole):
            warnings = (
                f"warning: read {_named(folder, taken)}, and not {_named(folder, vendors)}. To "
                f"read the other kind, pass --data.files '*{vendors[0].suffix}'.",
            )
        else:
            taken = vendors
    if not (taken := taken or texts):
        raise _unknown(f"{folder} holds no file")
    return {file: known[file] for file in taken}, warnings


def _continues_another(file: Path, known: dict[Path, Format]) -> bool:
    first = _stem(file).with_suffix(".fif")
    return file.suffix == ".fif" and first != file and first in known


def _bytes(files: list[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def _named(folder: Path, files: list[Path]) -> str:
    return listed([str(file.relative_to(folder)) for file in files])


def _either(folder: Path, these: list[Path], those: list[Path]) -> InputError:
    return InputError(
        f"{folder} holds two kinds of file: {_named(folder, these)}, and {_named(folder, those)}."
        f"\nGive --data.path a file, or a pattern such as --data.files '*{these[0].suffix}'."
    )


def _unknown(subject: str) -> InputError:
    return InputError(
        f"{subject} of a kind that this stream reads.\n"
        f"Give --data.path one of these, or a folder of them: {', '.join(_BY_EXTENSION)}."
    )
