"""What all streams from files share: splits, scaling, and an endless reshuffled training split."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch

from datamodules.cache import Converted
from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError
from datamodules.readers.channels import listed
from datamodules.stream import MOST_CHUNK_VALUES, Stream

Scaling = Literal["overall", "channel"]

LEAST_ROWS = 20
"""This leaves each held-out split the two timesteps that a variance needs."""


def permutation(size: int, *seeds: int) -> np.ndarray:
    # NumPy has frozen RandomState's sequence, so an upgrade cannot change a resumed run.
    words = [word for seed in seeds for word in divmod(seed % 2**64, 2**32)]
    return np.random.RandomState(words).permutation(size)


@dataclass(frozen=True)
class Segments:
    """Runs of rows [start, stop), none empty, joined end to end."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of_lengths(cls, lengths: list[int]) -> "Segments":
        stops = np.cumsum(lengths)
        return cls(stops - lengths, stops)

    @cached_property
    def edges(self) -> np.ndarray:
        """The timestep at which each segment begins, and the one at which the last ends."""
        return np.concatenate([[0], np.cumsum(self.stops - self.starts)])

    @property
    def steps(self) -> int:
        return int(self.edges[-1])

    def pick(self, which: np.ndarray) -> "Segments":
        return Segments(self.starts[which], self.stops[which])

    def within(self, first_row: int, last_row: int) -> "Segments":
        cut = Segments(self.starts.clip(first_row, last_row), self.stops.clip(first_row, last_row))
        return cut.pick(cut.starts < cut.stops)

    def in_pieces(self, steps: int) -> "Segments":
        starts = [np.arange(*ends, steps) for ends in zip(self.starts, self.stops, strict=True)]
        stops = [(s + steps).clip(max=stop) for s, stop in zip(starts, self.stops, strict=True)]
        return Segments(np.concatenate(starts), np.concatenate(stops))

    def shuffled(self, *seeds: int) -> "Segments":
        return self.pick(permutation(len(self.starts), *seeds)) if len(self.starts) > 1 else self

    def locate(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The row of each timestep in [start, stop), and whether it begins a segment."""
        first = np.searchsorted(self.edges, start, side="right") - 1
        last = np.searchsorted(self.edges, stop)
        counts = np.diff(self.edges[first : last + 1].clip(start, stop))
        into_segment = np.arange(start, stop) - self.edges[first:last].repeat(counts)
        return self.starts[first:last].repeat(counts) + into_segment, into_segment == 0


class Corpus(Stream):
    """A stream of files. Each cycle through its training part joins the segments in a new order.

    A subclass gives `load`, and `divide` if its data has a split of its own.

    Args:
        path: A file, or a folder of files.
        scaling: "channel" standardises each channel; "overall" divides all by one standard
            deviation. Either is fitted to the training split alone.
    """

    free_on_resume = Stream.free_on_resume | {"path"}
    resets_each_segment: ClassVar[bool] = False
    """Whether the learner forgets its activity at each segment, or only at each cycle."""

    files: list[Path]
    data: Converted
    segments: dict[Split, Segments]
    offset: np.ndarray
    scale: np.ndarray
    """Like `offset`: float64, per channel, in the data's own units."""

    def __init__(
        self, path: str | None = None, scaling: Scaling = "channel", **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if scaling not in get_args(Scaling):
            raise InputError(f'--data.scaling is "{scaling}".\nGive "overall" or "channel".')
        if not isinstance(path, str | PathLike | None):
            raise InputError("--data.path is no path.\nTo train on an array, use impression.fit.")
        if path == "":
            raise InputError("--data.path is empty.\nGive it a file or a folder.")
        self.path = path
        self.scaling = scaling
        self.left_out: list[Path] = []
        self._opened = self._fitted = False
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
        """Split the files' rows: the first 80% to train, then 10% to validate and 10% to test."""
        rows = files.steps
        if rows < LEAST_ROWS:
            raise InputError(
                f"{self.title} has {_count(rows, 'timestep')}, too few to train, validate and test."
                f"\nGive --data.path at least {LEAST_ROWS}."
            )
        val, test = rows * 8 // 10, rows * 9 // 10
        return {
            "train": files.within(0, val),
            "val": files.within(val, test),
            "test": files.within(test, rows),
        }

    def convert(self) -> None:
        """Set `data`, without splitting or scaling it."""
        path = Path(self.path or self.default_path()).expanduser().absolute()
        self.path = str(path)
        self.data = self.load(path)

    def open(self) -> None:
        if self._opened:
            return
        self.convert()
        self.segments = self.divide(Segments.of_lengths(self.data.rows_per_file))
        if self._fitted:
            self._check_channels(self.channels)
        else:
            self.channels = self.data.channels
            self.offset, self.scale = self._fit()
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
        return lines + self.notes()

    def notes(self) -> list[str]:
        """What reading left out or assumed."""
        lines = _shortened(self.data.notes, 12)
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
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._opened:
            self._check_channels(state_dict["channels"])
        self.channels = list(state_dict["channels"])
        self.offset = state_dict["offset"].numpy(force=True)
        self.scale = state_dict["scale"].numpy(force=True)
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
            self._latest_cycle = seeds, self.segments["train"].shuffled(*seeds)
        return self._latest_cycle[1]

    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        steps = self.length("train")
        stored_mean = sum(block.sum(axis=0) for block in self.training_blocks()) / steps
        squares = (np.square(block - stored_mean).sum(axis=0) for block in self.training_blocks())
        variance = reduce(np.add, squares) / steps
        if not variance.any():
            raise InputError(
                f"no channel of {self.title} varies in its training part.\n"
                "Give --data.path a recording with a signal in it."
            )
        offset = self.data.origin + stored_mean
        if self.scaling == "overall":
            between_channels = np.var(offset - offset[0])
            variance = np.full_like(variance, variance.mean() + between_channels)
            offset = np.zeros_like(offset)
        # A constant channel takes the others' scale, which keeps results free of the units.
        return offset, np.sqrt(np.where(variance > 0, variance, np.median(variance[variance > 0])))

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
