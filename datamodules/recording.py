"""Users' own recordings, in any format that a reader knows."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from datamodules.block import Reader
from datamodules.cache import Converted, cached, convert, convert_in_memory
from datamodules.chunk import Split
from datamodules.corpus import Corpus
from datamodules.errors import check_range
from datamodules.readers import sound
from datamodules.readers.catalogue import catalogue
from datamodules.readers.channels import listed
from datamodules.readers.memory import InMemory, are_names, is_trials, read_in_memory
from datamodules.readers.options import ReadingOptions
from datamodules.readers.reading import ignoring, ignoring_uncounted, matching, read_path
from datamodules.segments import Segments
from datamodules.stream import MOST_TIMESTEPS

LEAST_PASS = 1_000_000
_MOST_PIECES = 2**20
_OF_FILES = {"variable", "files", "encoding", "separator", "decimal", "header"}


class Recording(Corpus):
    """A multichannel time series: a table, an array, spike times, a vendor's recording or audio.

    Files are joined in order of name. The first 80% trains, the next 10% validates and the last
    10% tests. Unless `timesteps` is set, a pass goes through the training part as often as it takes
    to reach a million timesteps.

    Args:
        piece_steps: Training takes pieces of this many timesteps in random order, so that an online
            rule does not just follow the recording's drift. With null, it takes whole files.
        variable: The array, sheet or stream to read, in a file that holds several.
        columns: The channels to read, by name or by position from 0.
        time_axis: 0 if each row is a timestep, 1 if each column is. In an array of trials, which
            of its three axes is time.
        missing: What to do about a missing value. `mask` lets the network's prediction stand in.
        bin_seconds: The width of the bins in which spike times are counted.
        encoding: A table's text encoding, such as cp1251.
        separator: What separates a table's cells.
        decimal: A table's decimal mark.
        header: Whether a table has a row of names.
        sample_rate: In Hz, of spike times that are not in seconds: 1000 for milliseconds.
        files: A pattern, such as `day*.csv`, for the files of a folder that are to be joined.
        step_ms: The duration of a row, for a rule that needs one. With null, the rule's own.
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
        sample_rate: float | None = None,
        files: str | None = None,
        step_ms: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if piece_steps is not None:
            check_range("data.piece_steps", piece_steps, least=2, most=MOST_TIMESTEPS)
        if step_ms is not None:
            check_range("data.step_ms", step_ms, above=0)
        self.piece_steps, self.step_ms = piece_steps, step_ms
        self.has_gaps = missing == "mask"
        self._given: InMemory | None = None
        self.inherited: set[str] = set()
        """Options that came with a checkpoint, and need not apply to these files."""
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
            sample_rate=sample_rate,
            files=files,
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
        read = matching(
            lambda name, options: read_in_memory(name, parts[name], options, numbers.get(name)),
            self._reading_options().without(_OF_FILES),
            named,
        )
        data = convert_in_memory(self.files, read)
        notes = ignoring(self._insisted() & _OF_FILES, "data in memory")
        notes += ignoring_uncounted(data, self._insisted(), self.title)
        self.data = replace(data, notes=[*data.notes, *notes])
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
        options = self._reading_options()
        found = catalogue(path, options)
        self.files, self.left_out = list(found.formats), found.left_out

        def converted(files: list[Path], read: Reader) -> Converted:
            # The entry that training made serves again if its channels are the expected ones.
            earlier = cached(path, [*files, *found.parts], _key(replace(options, expected=())))
            if earlier and earlier.channels == self.channels:
                return earlier
            return convert(path, files, read, _key(options), found.parts)

        return read_path(path, found, options, self._insisted(), converted)

    def _reading_options(self) -> ReadingOptions:
        return replace(self.options, expected=tuple(self.channels), trusting=self._by_file)

    def _insisted(self) -> set[str]:
        return set() if self._fitted else self.options.given - self.inherited

    def describe(self) -> list[str]:
        lines = super().describe()
        if self._given:
            lines[0] = f"The data has {len(self.channels):,} channel(s)."
        if self.channels != sound.CHANNELS:
            lines.insert(1, f"Channels: {listed(self.channels)}.")
        return lines


def _key(options: ReadingOptions) -> dict[str, Any]:
    return {"sound": sound.RECIPE, **asdict(options)}
