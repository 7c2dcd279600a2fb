"""Patches of photographs, as a retina's on and off cells would pass them on."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import dctn, idctn
from scipy.special import expit

from datamodules.block import Block
from datamodules.cache import convert
from datamodules.chunk import Split
from datamodules.errors import InputError, check_range
from datamodules.patterns import Patterns
from datamodules.readers.channels import listed
from datamodules.readers.files import list_files
from datamodules.readers.images import EXTENSIONS, read_image
from impression_native.noise import Noise

_CUTOFF, _VARIANCE = 0.4, 0.1  # cycles per pixel, and after whitening
_GAIN, _THRESHOLD = 16, 0.15
_SPLITS = np.array(["train"] * 4 + ["val"] + ["train"] * 4 + ["test"])


class Scenes(Patterns):
    """Photographs are whitened and halved in size. A patch v is sigmoid(16 (±v - 0.15)).

    They are cut into tiles of two patches' width, which no patch crosses. Of every ten tiles,
    eight train, one validates and one tests.

    Args:
        path: An image, or a folder of them. By default $IMPRESSION_DATA/scenes.
        size: The side of a patch, after halving.
        longest_side: Larger photographs are first shrunk to this many pixels.
    """

    free_on_resume = Patterns.free_on_resume | {"path"}
    image_width: int

    def __init__(
        self, path: str | None = None, size: int = 8, longest_side: int = 1024, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.size", size, least=1, most=64)
        check_range("data.longest_side", longest_side, least=4 * size, most=20_000)
        self.path, self.image_width, self.longest_side = path, size, longest_side
        self.channels = [f"{sign}{pixel}" for sign in ("on", "off") for pixel in range(size * size)]

    def open(self) -> None:
        if self.path is None and (root := os.environ.get("IMPRESSION_DATA")):
            self.path = str(Path(root, "scenes"))
        if not self.path:
            raise InputError("No photographs were given.\nPass --data.path FOLDER.")
        path, options = (
            Path(self.path).expanduser().absolute(),
            (2 * self.image_width, self.longest_side),
        )
        self.path, self._listing = str(path), list_files(path, EXTENSIONS)
        self.data = convert(
            path, self._listing.files, partial(_tiles, *options), {"tiles": options}
        )
        if len(self.data.values) < len(_SPLITS):
            raise InputError(
                f"{path} is too small to train, validate and test on.\n"
                "Add photographs, or lower --data.size."
            )
        splits = np.resize(_SPLITS, len(self.data.values))
        self._tiles = {split: np.flatnonzero(splits == split) for split in set(_SPLITS)}

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        size, tiles = self.image_width, self._tiles[split]
        draws = Noise(self.seed, "patches", split).uniform(first, count, 3).astype(float)
        tile, top, left = (draws * [len(tiles), size + 1, size + 1]).astype(int).T[..., None]
        row, column = np.divmod(np.arange(size * size), size)
        pixels = (top + row) * 2 * size + left + column
        patches = self.data.values[tiles[tile], pixels] + self.data.origin[pixels]
        return {"stimulus": expit(_GAIN * (np.hstack([patches, -patches]) - _THRESHOLD))}

    def fingerprint(self) -> str:
        return self.data.digest

    def settled_options(self) -> dict[str, Any]:
        return {"path": self.path}

    def describe(self) -> list[str]:
        lines = [
            f"Read {len(self._listing.files):,} image(s) from {self.path}.",
            *self.data.notes[:12],
        ]
        if left_out := [file.name for file in self._listing.left_out]:
            lines.append(f"Left out: {listed(left_out)}.")
        return lines


def whitened(image: np.ndarray) -> np.ndarray:
    """By the filter of Olshausen and Field (1997). Mirrored edges add no false contours."""
    frequency = np.hypot(*np.ix_(*(np.arange(side) / (2 * side) for side in image.shape)))
    filtered: np.ndarray = idctn(dctn(image) * frequency * np.exp(-((frequency / _CUTOFF) ** 4)))
    return filtered * _VARIANCE**0.5 / (filtered.std() or 1)


def _tiles(side: int, longest_side: int, path: Path) -> Iterator[Block]:
    image = whitened(read_image(path, 2 * side, longest_side))
    rows, columns = (length // (2 * side) for length in image.shape)
    parts = image[: rows * 2 * side, : columns * 2 * side].reshape(rows, side, 2, columns, side, 2)
    tiles = parts.mean((2, 5)).swapaxes(1, 2).reshape(-1, side * side)
    notes = [] if image.any() else [f"{path.name} is blank."]
    yield Block(tiles, [str(pixel) for pixel in range(side * side)], notes)
