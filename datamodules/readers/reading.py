"""From a path, or data in memory, to blocks of timesteps that all have the same channels."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from datamodules.block import Block, Reader
from datamodules.cache import Converted
from datamodules.errors import InputError
from datamodules.readers import joining
from datamodules.readers.arrays.spikes import COUNTED
from datamodules.readers.catalogue import SOUND, Catalogue
from datamodules.readers.channels import listed, made_up, match_channels
from datamodules.readers.gaps import interpolate
from datamodules.readers.options import ReadingOptions
from datamodules.readers.reshaping import as_timesteps

_OF_SPIKES = {"bin_seconds", "sample_rate"}


def matching(
    read_one: Callable[[Path, ReadingOptions], Iterator[Block]],
    options: ReadingOptions,
    named: bool = False,
) -> Reader:
    """Channels are matched to the expected ones if there are any, or else to the first file's."""
    wanted = list(options.expected)

    def read(file: Path) -> Iterator[Block]:
        own, match = replace(options, expected=tuple(wanted)), None
        blocks = as_timesteps(file, read_one(file, own), own)
        for block in interpolate(blocks, file) if options.missing == "interpolate" else blocks:
            wanted[:] = wanted or block.channels
            if match is None:
                match = match_channels(block.channels, wanted, file, named=named)
                if own.expected and not match.notes and not named and (ours := made_up(wanted)):
                    match.notes.append(
                        f"Matched {listed(ours, 3)} by number alone: check that they are the same."
                    )
            in_order = list(block.channels) == wanted
            yield block._replace(
                values=block.values if in_order else block.values[:, match.columns],
                channels=wanted,
                notes=[*block.notes, *match.notes],
                has_gaps=options.missing == "mask",
            )

    return read


def read_path(
    path: Path,
    found: Catalogue,
    options: ReadingOptions,
    insisted: Collection[str],
    convert: Callable[[list[Path], Reader], Converted],
) -> Converted:
    """`insisted` has the options that must be obeyed: those that did not come with a checkpoint."""
    files, formats = list(found.formats), list(found.formats.values())
    refuse_unused(
        set(insisted).difference(*(kind.takes for kind in formats)),
        f"{files[0]}, which is {formats[0].name}",
    )
    is_open = len(files) > 1 and formats[0] is not SOUND and not (options.files or options.trusting)
    if is_open:
        joining.check_names(path, files)
    data = convert(files, matching(lambda file, own: found.formats[file].read(file, own), options))
    check_counted(data, insisted, path)
    doubts = joining.check_values(path, files, data.values, data.rows_per_file) if is_open else []
    return replace(data, notes=[*data.notes, *doubts])


def check_counted(data: Converted, insisted: Collection[str], source: object) -> None:
    if not any(note.startswith(COUNTED) for note in data.notes):
        refuse_unused(
            _OF_SPIKES.intersection(insisted), f"{source}, from which no spike times were read"
        )


def refuse_unused(names: Iterable[str], source: str) -> None:
    for name in sorted(names):
        raise InputError(f"--data.{name} does not apply to {source}.\nLeave it out.")
