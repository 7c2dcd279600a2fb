"""Handwritten digits."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.special import logit

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError, check_range
from datamodules.patterns import Patterns
from datamodules.readers.mnist import read_mnist
from datamodules.segments import permutation
from datamodules.stream import MOST_TIMESTEPS, Stream
from impression_native.noise import Noise

_order = lru_cache(maxsize=8)(permutation)  # A chunk may need only a few images of a shuffle.


class _FromMnist(Stream):
    """What these streams do with MNIST's files.

    Args:
        path: The folder that holds MNIST/raw. By default $IMPRESSION_DATA if it does, and else the
            cache, to which it is downloaded.
    """

    free_on_resume = Patterns.free_on_resume | {"path"}

    def __init__(self, path: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.path = path

    def open(self) -> None:
        self.data = read_mnist(self.path)
        self.path, self._digest = str(self.data.root), self.data.digest

    def fingerprint(self) -> str:
        return self._digest

    def settled_options(self) -> dict[str, Any]:
        return {"path": self.path}

    def describe(self) -> list[str]:
        counts = ", ".join(
            f"{len(images):,} to {split}" for split, images in self.data.images.items()
        )
        return [f"Read MNIST from {self.path}: {counts.replace('val', 'validate')}."]

    def _rows(self, split: Split, first: int, count: int) -> np.ndarray:
        """Which images these trials show. Training goes through all, in a new order each time."""
        if split != "train":
            return np.arange(first, first + count)
        size = len(self.data.labels[split])
        rounds = range(first // size, (first + count - 1) // size + 1)
        order = np.concatenate([_order(size, self.seed, number) for number in rounds])
        return order[first % size :][:count]


class Digits(_FromMnist):
    """An MNIST image in each timestep, in a new order in each pass, with pixels from 0 to 1.

    Args:
        target_rates: Those of the wrong outputs and the right one. The `target` is their logits.
    """

    def __init__(self, target_rates: tuple[float, float] = (0.1, 0.8), **kwargs: Any) -> None:
        super().__init__(**kwargs)
        wrong, right = target_rates
        check_range("data.target_rates", wrong, least=1e-9, most=1)
        check_range("data.target_rates", right, above=wrong, most=1 - 1e-6)
        self._targets = logit(np.where(np.eye(10), right, wrong)).astype(np.float32)
        self.channels = [str(pixel) for pixel in range(28 * 28)]

    def length(self, split: Split) -> int:
        return len(self.data.labels[split])

    def trial_start(self, trial: int) -> int:
        return trial

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        trials, rows = Trials.regular(start, steps, 1), self._rows(split, start, steps)
        stimulus = torch.from_numpy(self.data.images[split][rows]).flatten(1) / 255
        targets = {"target": torch.from_numpy(self._targets[self.data.labels[split][rows]])}
        resets = torch.from_numpy(trials.number == 0)
        return Chunk(split, start, stimulus, resets, targets, trials, image_width=28)


class DigitPatterns(_FromMnist, Patterns):
    """MNIST images, drawn at random and shown in continuous time, with pixels from 0 to 1.

    Args:
        digits: Those to show.
        size: The side to which images are shrunk, by averaging.
    """

    image_width: int

    def __init__(self, digits: Sequence[int] = (0, 1, 2), size: int = 16, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("data.digits", digits, least=0, most=9)
        check_range("data.size", size, least=1, most=28)
        self.digits, self.image_width = list(digits), size
        self.channels = [str(pixel) for pixel in range(size * size)]

    def open(self) -> None:
        super().open()
        data, size, self._images = self.data, self.image_width, {}
        # How much of each old pixel lies in each new one. Whole numbers sum alike in any order.
        overlap = torch.eye(28).repeat_interleave(size, 0).view(size, 28, 28).sum(1)
        for split, images in data.images.items():
            chosen = torch.from_numpy(images[np.isin(data.labels[split], self.digits)]).float()
            if not len(chosen):
                raise InputError(f"the {split} split has none of --data.digits.\nChoose others.")
            self._images[split] = (overlap @ chosen @ overlap.T / (255 * 28**2)).flatten(1).numpy()

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        draws = Noise(self.seed, "digits", split).uniform(first, count, 1)[:, 0].astype(float)
        return {"stimulus": self._images[split][(draws * len(self._images[split])).astype(int)]}


class DigitRates(_FromMnist):
    """MNIST images as firing rates in Hz. Each is shown for a time, and a rest follows.

    An image and its rest are a trial. The target `label` is one-hot in a trial's last timestep,
    and zero otherwise. The training images come in a new order each time that all have been shown.

    Args:
        images: The images in a pass.
        val_images: The most images that validate. All of the test images test.
        step_ms: The duration of a timestep.
        show_ms: How long an image is shown.
        rest_ms: How long all rates are then zero.
        norm_hz: The Euclidean norm to which each image's rates are scaled.
    """

    free_on_resume = Stream.free_on_resume | {"path", "images"}

    def __init__(
        self,
        images: int = 12_000,
        val_images: int = 1_000,
        step_ms: float = 0.5,
        show_ms: float = 350.0,
        rest_ms: float = 150.0,
        norm_hz: float = 600.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.show_ms", show_ms, above=0, most=1e6)
        check_range("data.rest_ms", rest_ms, least=0, most=1e6)
        check_range("data.step_ms", step_ms, least=1e-3, most=show_ms)
        check_range("data.norm_hz", norm_hz, above=0, most=1e30)
        self._show_steps = round(show_ms / step_ms)
        self._trial_steps = self._show_steps + round(rest_ms / step_ms)
        check_range("data.images", images, least=1, most=MOST_TIMESTEPS // self._trial_steps)
        check_range("data.val_images", val_images, least=1)
        self.images, self.val_images = images, val_images
        self.step_ms, self.norm_hz = step_ms, norm_hz
        self.channels = [str(pixel) for pixel in range(28 * 28)]

    def length(self, split: Split) -> int:
        available = len(self.data.labels[split])
        images = {"train": self.images, "val": min(self.val_images, available), "test": available}
        return self.trial_start(images[split])

    def trial_start(self, trial: int) -> int:
        return trial * self._trial_steps

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        trials = Trials.regular(start, steps, self._trial_steps)
        first, last = int(trials.number[0]), int(trials.number[-1])
        rows = self._rows(split, first, last - first + 1)
        which = trials.number - first

        pixels = self.data.images[split][rows].reshape(len(rows), -1).astype(float)
        rates = self.norm_hz * pixels / np.linalg.norm(pixels, axis=1, keepdims=True).clip(min=1)
        frames = np.pad(rates.astype(np.float32), [(0, 1), (0, 0)])  # The last is the rest.
        stimulus = torch.from_numpy(frames[np.where(trials.step < self._show_steps, which, -1)])

        label = torch.zeros(steps, 10)
        label[trials.last, self.data.labels[split][rows[which[trials.last]]]] = 1
        resets = torch.arange(start, start + steps) == 0
        return Chunk(split, start, stimulus, resets, {"label": label}, trials, image_width=28)
