"""Handwritten digits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import logit

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError, check_range
from datamodules.patterns import Patterns
from datamodules.readers.mnist import read_mnist
from datamodules.segments import permutation
from datamodules.stream import Stream
from impression_native.noise import Noise


class _FromMnist(Stream):
    """What both streams do with MNIST's files.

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
        trials, size = Trials.regular(start, steps, 1), self.length(split)
        rows = trials.number
        if split == "train":
            passes = range(start // size, (start + steps - 1) // size + 1)
            order = np.concatenate([permutation(size, self.seed, number) for number in passes])
            rows = order[start % size :][:steps]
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
