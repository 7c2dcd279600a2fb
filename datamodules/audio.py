"""A folder of audio as a stream of log-mel frames."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from datamodules.block import Block
from datamodules.cache import Converted, convert
from datamodules.chunk import Split
from datamodules.corpus import Corpus
from datamodules.errors import InputError
from datamodules.readers.files import list_files
from datamodules.readers.sound import EXTENSIONS, RECIPE, read_sound
from datamodules.segments import Segments

SPOKEN_DIGIT = re.compile(r"[0-9]_[^_]+_(?P<index>[0-9]+)\.wav", re.IGNORECASE)


class AudioFolder(Corpus):
    """Recordings as 128 mel bands in decibels, about 43 frames a second.

    Files named {digit}_{speaker}_{index}.wav are split as in the Free Spoken Digit Dataset: index
    0-4 tests, and of its training set 5-6 validates. Any others are joined in order of name, and
    the first 80% trains, the next 10% validates and the last 10% tests.

    Args:
        path: A WAV, FLAC, OGG or MP3 file, or a folder of them. By default, the spoken digits in
            $IMPRESSION_DATA/fsdd/recordings.
        scaling: "overall" divides all bands by one standard deviation, as the paper does;
            "channel" standardises each band. Either is fitted to the training split alone.
    """

    recipe = RECIPE

    def __init__(
        self,
        path: str | None = None,
        scaling: Literal["overall", "channel"] = "overall",
        **kwargs: Any,
    ) -> None:
        super().__init__(path=path, scaling=scaling, **kwargs)

    def default_path(self) -> Path:
        if root := os.environ.get("IMPRESSION_DATA"):
            recordings = Path(root, "fsdd", "recordings").expanduser()
            if recordings.is_dir():
                return recordings
        raise InputError(
            "No audio was given, and there is none in $IMPRESSION_DATA/fsdd/recordings.\n"
            "Pass --data.path FOLDER. The paper uses the Free Spoken Digit Dataset: "
            "https://github.com/Jakobovski/free-spoken-digit-dataset"
        )

    def load(self, path: Path) -> Converted:
        self.files, self.left_out = list_files(path, EXTENSIONS)
        if splits := spoken_digit_splits(self.files):
            # The cache rounds relative to its first row, so a held-out file must not come first.
            self.files.insert(0, self.files.pop(splits.index("train")))
        return convert(path, self.files, self.read_file, {"sound": self.recipe})

    def read_file(self, file: Path) -> Iterator[Block]:
        return read_sound(file, self.recipe)

    def divide(self, files: Segments) -> dict[Split, Segments]:
        splits = np.array(spoken_digit_splits(self.files))
        if not splits.size:
            return super().divide(files)
        # In order of name, held-out files would come in long runs of one digit and one speaker.
        return {
            "train": files.pick(splits == "train"),
            "val": files.pick(splits == "val").shuffled(0),
            "test": files.pick(splits == "test").shuffled(0),
        }

    def describe(self) -> list[str]:
        lines = super().describe()
        if spoken_digit_splits(self.files):
            lines.insert(1, "Split as spoken digits: index 0-4 tests, 5-6 validates, 7 on trains.")
        return lines


def spoken_digit_splits(files: list[Path]) -> list[Split]:
    """The split of each file; or nothing, unless all are spoken digits and fill every split."""
    splits: list[Split] = []
    for file in files:
        if not (name := SPOKEN_DIGIT.fullmatch(file.name)):
            return []
        index = int(name["index"])
        # Validation comes out of the official training set, so that no choice rests on test data.
        splits.append("test" if index < 5 else "val" if index < 7 else "train")
    return splits if len(set(splits)) == 3 else []
