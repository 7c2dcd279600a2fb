"""What all streams from files share: splits, scaling, and an endless reshuffled training split."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, get_args

import numpy as np
import torch

from datamodules.cache import Converted
from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError
from datamodules.readers.channels import listed
from datamodules.readers.options import LEAST_ROWS
from datamodules.scaling import Scaling, fit_scales
from datamodules.segments import Segments, permutation
from datamodules.stream import MOST_CHUNK_VALUES, Stream

_LEAST_TRIALS = 3


class Corpus(Stream):
    """A stream of files. Each cycle through its training part joins the segments in a new order.

    A subclass gives `load`, and `divide` if its data has a split of its own.

    Args:
        path: A file, or a folder of files.
        scaling: "channel" standardises each channel; "overall" divides all by one standard
            deviation. Either is fitted to the training split alone. "none" keeps the data's units.
    """

    free_on_resume = Stream.free_on_resume | {"path"}
    resets_each_segment: ClassVar[bool] = False
    """Whether the learner forgets its activity at each segment, or only at each cycle."""

    files: list[Path]
    data: Converted
    segments: dict[Split, Segments]
    offset: np.ndarray
    scale: np.ndarray
    """The learner sees `(data - offset) / scale`."""
    counts = False
    """Whether the data are counts of events."""

    def __init__(
        self, path: str | None = None, scaling: Scaling = "channel", **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if scaling not in get_args(Scaling):
            raise InputError(
                f'--data.scaling is "{scaling}".\nGive "channel", "overall" or "none".'
            )
        if not isinstance(path, str | PathLike | None):
            raise InputError("--data.path is no path.\nTo train on an array, use impression.fit.")
        if path == "":
            raise InputError("--data.path is empty.\nGive it a file or a folder.")
        self.path = path
        self.scaling = scaling
        self.left_out: list[Path] = []
        self._scaling_notes: list[str] = []
        self._opened = self._fitted = False
        self._by_file = False
        self._latest_cycle: tuple[tuple[int, int], Segments] | None = None

    def load(self, path: Path) -> Converted:
        """Convert what is at the path, and set `files` and `left_out`."""
        raise NotImplementedError

    @property
    def title(self) -> str:
        """What errors call the data."""
        return str(self.path)

    def default_path(self) -> Path:
        raise InputError("No data was given.\nPass --data.path FILE_OR_FOLDER.")

    def divide(self, files: Segments) -> dict[Split, Segments]:
        """The first 80% of rows train, 10% validate and 10% test, to the nearest whole trial."""
        rows = files.steps
        if rows < LEAST_ROWS:
            raise InputError(
                f"{self.title} has {_count(rows, 'timestep')}, too few to train, validate and test."
                f"\nGive --data.path at least {LEAST_ROWS}."
            )
        val, test = rows * 8 // 10, rows * 9 // 10
        if len(starts := self._trial_starts) >= _LEAST_TRIALS:
            first = 1 + np.abs(starts[1:-1] - val).argmin()
            val, test = starts[first], min(starts[first + 1 :], key=lambda row: abs(row - test))
        return {
            "train": files.within(0, val),
            "val": files.within(val, test),
            "test": files.within(test, rows),
        }

    @cached_property
    def _trial_starts(self) -> np.ndarray:
        return self.data.trial_starts if self.data.has_trials and not self._by_file else np.empty(0)

    def convert(self) -> None:
        """Set `data`, without splitting or scaling it."""
        path = Path(self.path or self.default_path()).expanduser().absolute()
        self.path = str(path)
        self.data = self.load(path)

    def open(self) -> None:
        if self._opened:
            return
        self.convert()
        files = Segments.of_lengths(self.data.rows_per_file)
        self.segments = self.divide(files if self._by_file else self.data.segments)
        if self._fitted:
            self._check_channels(self.channels)
        else:
            self.channels = self.data.channels
            self._fit()
        self._opened = self._fitted = True

    def length(self, split: Split) -> int:
        return self.segments[split].steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        length = self.length(split)
        if split != "train" and start + steps > length:
            raise IndexError(f"the {split} split ends at {length}, before {start + steps}")
        rows, resets = np.empty(steps, np.intp), np.empty(steps, bool)
        done = 0
        while done < steps:
            cycle, first = divmod(start + done, length)
            count = min(steps - done, length - first)
            segments = self._training_cycle(cycle) if split == "train" else self.segments[split]
            part = slice(done, done + count)
            rows[part], begins_segment = segments.locate(first, first + count)
            resets[part] = begins_segment & self.resets_each_segment
            resets[done] |= first == 0
            done += count

        stimulus = self.data.values.take(rows, axis=0)
        stimulus -= (self.offset - self.data.origin).astype(np.float32)
        stimulus /= self.scale.astype(np.float32)
        return Chunk(split, start, torch.from_numpy(stimulus), torch.from_numpy(resets))

    def count_units(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self.offset, self.scale) if self.counts and self.scaling == "channel" else None

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.data.digest.encode())
        for split, segments in self.segments.items():
            digest.update(
                split.encode() + np.array([segments.starts, segments.stops], "<i8").tobytes()
            )
        return digest.hexdigest()

    def settled_options(self) -> dict[str, Any]:
        return {"path": self.path}

    def describe(self) -> list[str]:
        lines = [
            f"Read {_count(len(self.files), 'file')} with "
            f"{_count(len(self.channels), 'channel')} from {self.path}.",
            f"Timesteps: {self.length('train'):,} to train, {self.length('val'):,} to validate, "
            f"{self.length('test'):,} to test.",
        ]
        if trials := len(self._trial_starts):
            cut = "each from rest" if trials >= _LEAST_TRIALS else "too few to split by trial"
            lines.append(f"There are {_count(trials, 'trial')}, {cut}.")
        return lines + self.notes() + self._scaling_notes

    def notes(self) -> list[str]:
        """What reading left out or assumed."""
        lines = _shortened(sorted(self.data.notes, key=lambda n: not n.startswith("warning")), 20)
        if self.left_out:
            names = _shortened([file.name for file in self.left_out])
            lines.append(f"Left out {_count(len(self.left_out), 'file')}: {', '.join(names)}.")
        return lines

    def state_dict(self) -> dict[str, Any]:
        if not self._fitted:
            return {}
        return {
            "channels": list(self.channels),
            "offset": torch.tensor(self.offset),
            "scale": torch.tensor(self.scale),
            "counts": self.counts,
            "by_file": self._by_file,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._opened:
            self._check_channels(state_dict["channels"])
        self.channels = list(state_dict["channels"])
        self.offset = state_dict["offset"].numpy(force=True)
        self.scale = state_dict["scale"].numpy(force=True)
        self.counts = state_dict.get("counts", False)
        # A run that has known only files as segments must go on with the same stream.
        self._by_file = state_dict.get("by_file", True)
        self._fitted = True

    def _check_channels(self, fitted: list[str]) -> None:
        if self.data.channels != fitted:
            raise InputError(
                f"{self.title} has other channels ({listed(self.data.channels)}) "
                f"than the checkpoint ({listed(fitted)}).\n"
                "Give --data.path the channels that it was trained on, in the same order."
            )

    def _training_cycle(self, cycle: int) -> Segments:
        # Remembered, so that short reads do not each pay for a shuffle.
        seeds = self.seed, cycle
        if self._latest_cycle is None or self._latest_cycle[0] != seeds:
            segments = self.segments["train"].shuffled(*seeds)
            if len(self._trial_starts):  # Or equal trials would always meet the gate in one phase.
                length = segments.stops[0] - segments.starts[0]
                segments = segments.turned(permutation(min(length, 64), *seeds)[0])
            self._latest_cycle = seeds, segments
        return self._latest_cycle[1]

    def _fit(self) -> None:
        fitted = fit_scales(self.training_blocks, self.data.origin, self.scaling)
        if fitted.constant.all():
            raise InputError(
                f"no channel of {self.title} varies in its training part.\n"
                "Give --data.path a recording with a signal in it."
            )
        self.offset, self.scale, self.counts = fitted.offset, fitted.scale, fitted.counts
        for kind, which in ("Constant", fitted.constant), ("Nearly silent", fitted.quiet):
            if which.any() and self.scaling == "channel":
                names = listed([self.channels[channel] for channel in np.flatnonzero(which)])
                self._scaling_notes.append(
                    f"{kind} in the training part, so scaled like the others: {names}."
                )

    def training_blocks(self) -> Iterator[np.ndarray]:
        # Not `batch_steps`, lest --data.chunk_steps change the rounding.
        size = max(1, MOST_CHUNK_VALUES // 16 // len(self.channels))
        train = self.segments["train"]
        for start in range(0, train.steps, size):
            rows, _ = train.locate(start, min(start + size, train.steps))
            yield self.data.values.take(rows, axis=0).astype(np.float64)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _shortened(items: list[str], most: int = 5) -> list[str]:
    more = len(items) - most
    return [*items[:most], f"and {more:,} more"] if more > 0 else list(items)
