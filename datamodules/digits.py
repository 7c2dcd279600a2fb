"""Handwritten digits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Split
from datamodules.errors import InputError, check_range
from datamodules.patterns import Patterns
from datamodules.primitives.noise import Noise
from datamodules.readers.mnist import read_mnist


class DigitPatterns(Patterns):
    """MNIST images, drawn at random and shown in continuous time, with pixels from 0 to 1.

    Args:
        path: The folder that holds MNIST/raw. By default $IMPRESSION_DATA if it does, and else the
            cache, to which it is downloaded.
        digits: Those to show.
        size: The side to which images are shrunk, by averaging.
    """

    free_on_resume = Patterns.free_on_resume | {"path"}
    image_width: int

    def __init__(
        self,
        path: str | None = None,
        digits: Sequence[int] = (0, 1, 2),
        size: int = 16,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.digits", digits, least=0, most=9)
        check_range("data.size", size, least=1, most=28)
        self.path, self.digits, self.image_width = path, list(digits), size
        self.channels = [str(pixel) for pixel in range(size * size)]

    def open(self) -> None:
        data, size = read_mnist(self.path), self.image_width
        self.path, self._digest, self._images = str(data.root), data.digest, {}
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

    def fingerprint(self) -> str:
        return self._digest

    def settled_options(self) -> dict[str, Any]:
        return {"path": self.path}

    def describe(self) -> list[str]:
        return [f"MNIST: {len(self._images['train']):,} training images from {self.path}."]
