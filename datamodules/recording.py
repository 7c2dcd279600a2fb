"""Users' own recordings, in any format that a reader knows."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from datamodules.block import Block, Reader
from datamodules.cache import Converted, cached, convert, convert_in_memory
from datamodules.chunk import Split
from datamodules.corpus import Corpus
from datamodules.errors import InputError, check_range
from datamodules.readers import arrays, sound, table
from datamodules.readers.channels import listed, match_channels
from datamodules.readers.files import list_files
from datamodules.readers.gaps import interpolate
from datamodules.readers.memory import InMemory, are_names, is_trials, read_in_memory
from datamodules.readers.options import ReadingOptions
from datamodules.segments import Segments
from datamodules.stream import MOST_TIMESTEPS

LEAST_PASS = 1_000_000
_MOST_PIECES = 2**20
_MAYBE_TABLES = ".txt", ".dat"


class Recording(Corpus):
    """A multichannel time series: audio, a table, or an array in a NumPy, MATLAB, HDF5 or NWB file.

    Files are joined in order of name. The first 80% trains, the next 10% validates and the last
    10% tests. Unless `timesteps` is set, a pass goes through the training part as often as it takes
    to reach a million timesteps.

    Args:
        piece_steps: Training takes pieces of this many timesteps in random order, so that an online
            rule does not just follow the recording's drift. With null, it takes whole files.
        variable: The array to read, in a file that holds several.
        columns: The channels to read, by name or by position from 0.
        time_axis: 0 if each row is a timestep, 1 if each column is. In an array of trials, which
            of its three axes is time.
        missing: What to do about a missing value. `mask` lets the network's prediction stand in.
        bin_seconds: The width of the bins in which spike times are counted.
        encoding: A table's text encoding, such as cp1251.
        separator: What separates a table's cells.
        decimal: A table's decimal mark.
        header: Whether a table has a row of names.
    """

    resets_each_segment = takes_arrays = True

    def __init__(
        self,
        piece_steps: int | None = 61,
        variable: str | None = None,
        columns: list[str | int] | None = None,
        time_axis: Literal[0, 1, 2] | None = None,
        missing: Literal["error", "interpolate", "mask"] = "error",
        bin_seconds: float = 0.02,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: Literal[".", ","] | None = None,
        header: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.bin_seconds", bin_seconds, above=0)
        if columns == []:
            raise InputError("--data.columns is an empty list.\nName a channel, or leave it out.")
        if piece_steps is not None:
            check_range("data.piece_steps", piece_steps, least=2, most=MOST_TIMESTEPS)
        self.piece_steps = piece_steps
        self.has_gaps = missing == "mask"
        self._given: InMemory | None = None
        self.options = ReadingOptions(
            variable=variable,
            columns=None if columns is None else tuple(map(str, columns)),
            time_axis=time_axis,
            missing=missing,
            bin_seconds=bin_seconds,
            encoding=encoding,
            separator=separator,
            decimal=decimal,
            header=header,
        )

    @property
    def pass_steps(self) -> int:
        cycle = self.length("train")
        return self.timesteps or cycle * -(-LEAST_PASS // cycle)

    def take(self, recording: InMemory) -> None:
        self._given = recording

    @property
    def title(self) -> str:
        return "the data" if self._given else super().title

    def convert(self) -> None:
        if not self._given:
            return super().convert()
        parts = self._given.parts()
        self.files = list(parts)
        named = all(are_names(getattr(part, "columns", None)) for part in parts.values())
        numbers = {name: number for number, name in enumerate(parts) if is_trials(self._given.data)}
        read = self._matching(
            lambda name, options: read_in_memory(name, parts[name], options, numbers.get(name)),
            named,
        )
        self.data = convert_in_memory(self.files, read)
        return None

    def divide(self, files: Segments) -> dict[Split, Segments]:
        splits: dict[Split, Segments] = {"train": files, "val": files, "test": files}
        if not self._given or self._given.held_out:
            splits = super().divide(files)
        if self.piece_steps:
            # Odd by default, so that no timestep always meets the same phase of the gate.
            steps = max(self.piece_steps, files.steps // _MOST_PIECES)
            splits["train"] = splits["train"].in_pieces(steps)
        return splits

    def load(self, path: Path) -> Converted:
        """Channels are matched to the checkpoint's if there is one, or else to the first file's."""
        self.files, self.left_out = _files_of_one_kind(path)
        expected = self.channels
        # The entry that training made serves again if its channels are the expected ones.
        earlier = cached(path, self.files, _key(self.options, [])) if expected else None
        if earlier and earlier.channels == expected:
            return earlier
        return convert(path, self.files, self._matching(_read), _key(self.options, expected))

    def _matching(
        self, reader: Callable[[Path, ReadingOptions], Iterator[Block]], named: bool = False
    ) -> Reader:
        wanted = list(self.channels)
        options = replace(self.options, expected=tuple(wanted))

        def read(file: Path) -> Iterator[Block]:
            match, blocks = None, reader(file, options)
            for block in interpolate(blocks, file) if options.missing == "interpolate" else blocks:
                wanted[:] = wanted or block.channels
                match = match or match_channels(block.channels, wanted, file, named=named)
                in_order = list(block.channels) == wanted
                values = block.values if in_order else block.values[:, match.columns]
                notes = [*block.notes, *match.notes]
                yield Block(values, wanted, notes, block.times, block.trials, self.has_gaps)

        return read

    def describe(self) -> list[str]:
        lines = super().describe()
        if self._given:
            lines[0] = f"The data has {len(self.channels):,} channel(s)."
        if self.channels != sound.CHANNELS:
            lines.insert(1, f"Channels: {listed(self.channels)}.")
        return lines


def _key(options: ReadingOptions, expected: list[str]) -> dict[str, Any]:
    return {"sound": sound.RECIPE, "channels": expected, **asdict(options)}


def _read(file: Path, options: ReadingOptions) -> Iterator[Block]:
    extension = file.suffix.lower()
    if extension in sound.EXTENSIONS:
        if options.columns:
            raise InputError(
                f"--data.columns does not apply to {file}: audio is read as mel bands.\n"
                "Leave it out."
            )
        return sound.read_sound(file)
    read = arrays.read_array if extension in arrays.EXTENSIONS else table.read_table
    return read(file, options)


def _files_of_one_kind(path: Path) -> tuple[list[Path], list[Path]]:
    """The files to read, and those left out.

    Audio cannot be joined with numbers, so the more numerous kind is taken: the other is likely
    to describe it. Text files are taken for notes unless there is nothing else.
    """
    numbers = *table.EXTENSIONS, *arrays.EXTENSIONS
    files, others = list_files(path, (*sound.EXTENSIONS, *numbers, *_MAYBE_TABLES))
    sounds, series, texts = (
        [file for file in files if file.suffix.lower() in kind]
        for kind in (sound.EXTENSIONS, numbers, _MAYBE_TABLES)
    )
    if sounds and len(sounds) == len(series):
        raise InputError(
            f"{path} holds audio ({sounds[0].name}) and as many other files ({series[0].name})."
            "\nGive --data.path a file, or a folder of one kind."
        )
    taken = max(sounds, series, key=len) or texts
    return taken, sorted({*files, *others} - set(taken))
