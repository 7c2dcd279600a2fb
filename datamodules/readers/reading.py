"""From a path, or data in memory, to blocks of timesteps that all have the same channels."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from datamodules.block import Block, Reader
from datamodules.cache import Converted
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
    """Read the files, with a warning for each option of `insisted` that does not apply to them."""
    files, formats = list(found.formats), list(found.formats.values())
    unused = options.given.difference(*(kind.takes for kind in formats))
    unused |= set() if path.is_dir() else options.given & {"files"}
    options = options.without(unused)
    notes = ignoring(unused & {*insisted}, f"{files[0]}, which is {formats[0].name}")
    is_open = len(files) > 1 and formats[0] is not SOUND and not (options.files or options.trusting)
    data = convert(files, matching(lambda file, own: found.formats[file].read(file, own), options))
    notes += ignoring_uncounted(data, {*insisted} - unused, path)
    if is_open:
        notes += joining.doubts(path, files, data.values, data.rows_per_file)
    return replace(data, notes=[*data.notes, *found.warnings, *notes])


def ignoring_uncounted(data: Converted, insisted: Collection[str], source: object) -> list[str]:
    """Warnings for the options of spike times, if the data had none."""
    if any(note.startswith(COUNTED) for note in data.notes):
        return []
    return ignoring(_OF_SPIKES & {*insisted}, f"{source}, from which no spike times were read")


def ignoring(names: Iterable[str], source: str) -> list[str]:
    """A warning for each of these options, which do not apply."""
    return [
        f"warning: --data.{name} is ignored: it does not apply to {source}."
        for name in sorted(names)
    ]
