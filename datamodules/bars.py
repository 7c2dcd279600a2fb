"""Földiák's bars, correlated as in Mikulasch, Rudelt and Priesemann (2021)."""

from typing import Any

import numpy as np

from datamodules.chunk import Split
from datamodules.errors import check_range
from datamodules.patterns import Patterns
from impression_native.noise import Noise


class Bars(Patterns):
    """Square images of two bars, each horizontal or vertical.

    Args:
        size: The side of the image.
        correlation: The chance p that the second bar mirrors the first across the diagonal.
            Otherwise it is any other bar.
        repeats: Whether it may also be the first again, which then stands alone. The authors' code
            allows that.
    """

    def __init__(
        self, size: int = 8, correlation: float = 0.8, repeats: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.size", size, least=2, most=100)
        check_range("data.correlation", correlation, least=0, most=1)
        self.image_width, self.correlation, self.repeats = size, correlation, repeats
        self.channels = [str(pixel) for pixel in range(size * size)]
        lines = np.eye(size, dtype=np.float32)
        self.bars = np.vstack([lines.repeat(size, 1), np.tile(lines, size)])

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        draws, bars = (
            Noise(self.seed, "bars", split).uniform(first, count, 3).astype(float),
            len(self.bars),
        )
        one = (draws[:, 0] * bars).astype(int)
        any_other = 1 + (draws[:, 1] * (bars - 1 + self.repeats)).astype(int)
        other = (one + np.where(draws[:, 2] < self.correlation, bars // 2, any_other)) % bars
        return {"stimulus": np.maximum(self.bars[one], self.bars[other])}

    def describe(self) -> list[str]:
        return [f"Bars: {self.image_width} by {self.image_width}, p {self.correlation:g}"]
