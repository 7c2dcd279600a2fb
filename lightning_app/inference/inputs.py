"""What a user hands to a model, checked and cut into chunks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from datamodules.cache import convert_in_memory
from datamodules.chunk import Chunk, Split, Trials
from datamodules.environment import Action
from datamodules.errors import InputError
from datamodules.readers.channels import listed, match_channels
from datamodules.readers.memory import are_names, as_array, is_trials, is_wrapped, read_in_memory
from datamodules.readers.options import ReadingOptions, unnamed_channels
from datamodules.readers.reading import matching

Targets = Mapping[str, Any]
IN_DATA_UNITS = "reconstruction", "forecast"


def by_name(targets: Any) -> dict[str, Any]:
    if targets is not None and not hasattr(targets, "keys"):
        raise InputError("the targets have no names.\nGive a dict, such as {name: rows}.")
    return {} if targets is None else dict(targets)


def noise_label(number: int) -> str:
    """For the series or trial with this number, whose timesteps count from 0 like all others'."""
    return f" trial {number}" if number else ""


class Series(NamedTuple):
    """Consecutive timesteps, in the data's own units."""

    values: np.ndarray
    targets: dict[str, np.ndarray]
    trial: int | None = None
    """Its number, if it is a trial, which starts from rest."""
    origin: np.ndarray | float = 0.0
    """What the values are relative to."""
    number: int = 0
    """Its place among those that each start from rest, so that each gets noise of its own."""


@dataclass(frozen=True)
class Inputs:
    channels: list[str]
    offset: np.ndarray
    scale: np.ndarray
    """The network sees `(data - offset) / scale`."""
    target_sizes: dict[str, int]
    block_steps: int
    gaps: bool
    """Whether NaN may stand for a missing value."""
    counts: bool
    """Whether what the network gives back stands for counts."""
    reading: ReadingOptions
    action: Action | None = None

    def series(
        self, data: Any, channels: Sequence[str] | None, targets: Targets | None, *, needed: bool
    ) -> list[Series]:
        """One, or one for each trial. Targets that are not `needed` may be left out."""
        if isinstance(data, str | PathLike):
            raise InputError(f"{data} is a path.\nGive an array, or use the command predict.")
        data, named = self._unwrapped(data), by_name(targets)
        trials = is_trials(data)
        for name, values in named.items() if trials else ():
            if not hasattr(values, "__len__") or len(values) != len(data):
                raise InputError(f'the target "{name}" has no entry for each trial.\nGive a list.')
        found = []
        for number, part in enumerate(data if trials else [data]):
            values = self.checked(part, channels)
            given = {k: v[number] if trials else v for k, v in named.items()}
            known = self.targets(given, len(values), needed=needed)
            found.append(Series(values, known, number if trials else None, number=number))
        return found

    def _unwrapped(self, data: Any) -> Any:
        """A library's object is read as in `fit`. Its trials or segments become a list."""
        if not is_wrapped(data):
            return data
        options = replace(self.reading, columns=None, expected=tuple(self.channels))
        read = matching(lambda name, own: read_in_memory(name, data, own), options)
        found = convert_in_memory([Path("the data")], read)
        parts = np.split(found.values + found.origin, found.segments.starts[1:])
        return parts if len(parts) > 1 else parts[0]

    def checked(self, data: Any, channels: Sequence[str] | None) -> np.ndarray:
        """[timesteps, channels] float64, in the order of the model's channels."""
        names = getattr(data, "columns", None) if channels is None else channels
        values = as_array(data)
        if (
            values.ndim != 2
            or not len(values)
            or (names is not None and len(names) != values.shape[1])
        ):
            raise InputError(
                f"the data has shape {values.shape}.\n"
                f"Give [timesteps, {len(self.channels)}] numbers, and name all columns or none."
            )
        found = unnamed_channels(values.shape[1]) if names is None else list(map(str, names))
        if names is None and len(found) != len(self.channels):
            raise InputError(
                f"the data has {len(found)} channel(s), and the network takes "
                f"{len(self.channels)}: {listed(self.channels)}.\nGive it just those, as columns."
            )
        match = match_channels(found, self.channels, "the data", named=are_names(names))
        values = values[:, match.columns]
        try:
            values = values.astype(
                float, casting="unsafe" if values.dtype == object else "same_kind"
            )
        except (TypeError, ValueError):
            raise InputError("the data is not all real numbers.\nConvert it to floats.") from None
        for row, column in np.argwhere(np.isinf(values) if self.gaps else ~np.isfinite(values))[:1]:
            raise InputError(
                f'the data, row {row}, channel "{self.channels[column]}": {values[row, column]} is '
                "not a finite number.\nFill the gap first. NaN is taken for missing evidence by a "
                'model that has the override {"data.missing": "mask"}.'
            )
        return values

    def targets(self, given: Targets, steps: int, *, needed: bool) -> dict[str, np.ndarray]:
        """[steps, size] for each that the learner declares."""
        wanted = ", ".join(f'"{k}" of size {n}' for k, n in self.target_sizes.items()) or "none"
        missing = self.target_sizes.keys() - given.keys() if needed else set()
        for name in sorted(missing | (given.keys() - self.target_sizes.keys())):
            cause = "is missing" if name in missing else "is not one of this learner's"
            raise InputError(f'the target "{name}" {cause}.\nPass these as `targets`: {wanted}.')
        checked = {}
        for name, size in self.target_sizes.items():
            try:
                values = as_array(given.get(name, np.zeros(steps * size))).astype(np.float32)
            except (TypeError, ValueError):
                values = np.empty(0, np.float32)
            fits = values.size == steps * size and (values.ndim < 2 or len(values) == steps)
            if not (fits and np.isfinite(values).all()):
                raise InputError(
                    f'the target "{name}" is not {steps:,} row(s) of {size} finite number(s).\n'
                    "Give it a row for each timestep."
                )
            checked[name] = values.reshape(steps, size)
        return checked

    def chunks(self, series: Series, split: Split, start: int) -> Iterator[Chunk]:
        length = len(series.values)
        for first in range(0, length, self.block_steps):
            part = slice(first, first + self.block_steps)
            scaled = (series.values[part] + series.origin - self.offset) / self.scale
            step = np.arange(first, first + len(scaled))
            chunk = Chunk(
                split,
                start + first,
                torch.from_numpy(scaled.astype(np.float32)),
                torch.from_numpy((step == 0) & (series.trial is not None)),
                {name: torch.from_numpy(values[part]) for name, values in series.targets.items()},
            )
            if split != "train":  # In training the clock goes on, and the noise with it.
                chunk.noise_label = noise_label(series.number)
            if series.trial is not None:
                chunk.trials = Trials(np.full_like(step, series.trial), step, step == length - 1)
            yield chunk

    def blank(self, split: Split, start: int, steps: int) -> Chunk:
        targets = {name: torch.zeros(steps, size) for name, size in self.target_sizes.items()}
        stimulus, resets = (
            torch.zeros(steps, len(self.channels)),
            torch.zeros(steps, dtype=torch.bool),
        )
        return Chunk(split, start, stimulus, resets, targets, feedback=torch.zeros(steps, 2))

    def in_data_units(self, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        for key in IN_DATA_UNITS:
            if key in results:
                values = results[key] * self.scale + self.offset
                results[key] = np.maximum(values, 0) if self.counts else values
        if action := self.action:
            given = results["action"]
            is_choice = action.choices is not None
            results["action"] = (
                given.T[0].astype(np.int64)
                if is_choice
                else given.clip(action.low, action.high).astype(np.float32)
            )
        return results
