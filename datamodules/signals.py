"""Recordings in continuous time, as inputs that are never negative."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from datamodules.audio import AudioFolder
from datamodules.block import Block
from datamodules.chunk import Split
from datamodules.corpus import Corpus
from datamodules.errors import InputError, check_range
from datamodules.patterns import Patterns, mixed
from datamodules.readers.sound import Recipe, read_sound
from datamodules.recording import Recording
from datamodules.segments import Segments

_MOST_WHITENED = 4_096
_LEAST_VARIANCE = 1e-3  # of the mean one, so that redundant channels do not amplify rounding


class Signal(Patterns):
    """A corpus whose rows are standardised, whitened, split by sign, and interpolated linearly."""

    free_on_resume = Patterns.free_on_resume | {"path"}

    def __init__(
        self,
        source: Corpus,
        frame_ms: float,
        whiten: bool,
        patterns: int,
        held_out_patterns: int,
        step_ms: float,
    ) -> None:
        check_range("data.frame_ms", frame_ms, least=1e-3, most=1e6)
        lengths = {"timesteps": source.timesteps, "chunk_steps": source.chunk_steps}
        super().__init__(patterns, held_out_patterns, step_ms, 0.0, frame_ms, **lengths)
        self.source, self.whiten = source, whiten
        self.whitening: np.ndarray | None = None

    def open(self) -> None:
        self.source.seed = self.seed
        self.source.open()
        self.channels = [name + sign for sign in "+-" for name in self.source.channels]
        if self.whiten and self.whitening is None:
            self.whitening = self._fit_whitening()

    def length(self, split: Split) -> int:
        frames = min(self.held_out_patterns, self.source.length(split))
        return self.trial_start(self.patterns if split == "train" else frames)

    def test_on_everything(self) -> None:
        self.source.segments["test"] = Segments.of_lengths(self.source.data.rows_per_file)
        self.held_out_patterns = self.source.length("test")

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        there = count if split == "train" else min(count, self.source.length(split) - first)
        rows = self.source.read(split, first, there).stimulus.numpy()
        rows = np.pad(rows, ((0, count - there), (0, 0)), "edge")
        rows = rows if self.whitening is None else mixed(rows, self.whitening)
        return {"stimulus": np.hstack([rows, -rows]).clip(min=0)}

    def _fit_whitening(self) -> np.ndarray:
        """The symmetric matrix, which keeps each channel as like itself as can be."""
        if (channels := len(self.source.channels)) > _MOST_WHITENED:
            raise InputError(
                f"{self.source.path} has {channels:,} channels, and {_MOST_WHITENED:,} can be "
                "whitened.\nPass --data.whiten false, or choose --data.columns."
            )
        covariance = np.zeros((channels, channels))
        for block in self.source.training_blocks():
            rows = (block + self.source.data.origin - self.source.offset) / self.source.scale
            covariance += rows.T @ rows / self.source.length("train")
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(
            axes / np.sqrt(variances.clip(_LEAST_VARIANCE * variances.mean())) @ axes.T
        )

    def fingerprint(self) -> str:
        return self.source.fingerprint()

    def settled_options(self) -> dict[str, Any]:
        return self.source.settled_options()

    def describe(self) -> list[str]:
        lines = [line.replace("Timesteps:", "Frames:") for line in self.source.describe()]
        return [*lines, f"A frame lasts {self.fade_ms:g} ms, and a timestep {self.step_ms:g} ms."]

    def state_dict(self) -> dict[str, Any]:
        fitted = {} if self.whitening is None else {"whitening": torch.tensor(self.whitening)}
        return {"source": self.source.state_dict(), **fitted}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.source.load_state_dict(state_dict["source"])
        self.whitening = state_dict["whitening"].numpy() if "whitening" in state_dict else None


class RecordedSignal(Signal):
    """Your own recording, for a spiking network. It takes the options of `Recording` too.

    Args:
        frame_ms: How long one row of the recording lasts.
        whiten: Decorrelate the channels, as fitted to the training split.
        patterns: The rows in a pass.
        held_out_patterns: The most rows to validate on, and to test on.
        step_ms: The duration of a timestep, which is the transmission delay.
    """

    takes_arrays = True

    def __init__(
        self,
        frame_ms: float = 20.0,
        whiten: bool = False,
        patterns: int = 500_000,
        held_out_patterns: int = 5_000,
        step_ms: float = 1.0,
        **kwargs: Any,
    ) -> None:
        source = Recording(**kwargs)
        self.has_gaps = source.has_gaps
        super().__init__(source, frame_ms, whiten, patterns, held_out_patterns, step_ms)

    def take(self, recording: Any) -> None:
        self.source.take(recording)


class _Bands(AudioFolder):
    recipe = Recipe(rate=8_000, window=512, hop=40, bands=25)

    def read_file(self, file: Path) -> Iterator[Block]:
        for block in read_sound(file, self.recipe):
            yield block._replace(values=10 ** ((block.values - self.recipe.range_db) / 20))


class SpeechBands(Signal):
    """Audio as the amplitudes of 25 mel bands below 4 kHz, 200 times a second, whitened.

    Args:
        path: A file, or a folder of them. By default $IMPRESSION_DATA/fsdd/recordings.
        patterns: The frames in a pass.
        held_out_patterns: The most frames to validate on, and to test on.
        step_ms: The duration of a timestep, which is the transmission delay.
        timesteps: The length of a pass, in place of `patterns`.
        chunk_steps: The most timesteps in one batch.
    """

    def __init__(
        self,
        path: str | None = None,
        patterns: int = 1_000_000,
        held_out_patterns: int = 5_000,
        step_ms: float = 0.05,
        timesteps: int | None = None,
        chunk_steps: int = 50_000,
    ) -> None:
        source = _Bands(path, "channel", timesteps=timesteps, chunk_steps=chunk_steps)
        super().__init__(source, 5.0, True, patterns, held_out_patterns, step_ms)
