"""A matrix as an image, without the cost of a figure."""

import numpy as np
from matplotlib import colormaps

_MOST_PIXELS = 1024


def heatmap(matrix: np.ndarray) -> np.ndarray:
    """[rows, columns, 3] bytes; NaN is white. Signed data is red above zero and blue below."""
    rows, columns = (-(-size // _MOST_PIXELS) for size in matrix.shape)
    matrix = matrix[::rows, ::columns]
    finite = np.isfinite(matrix)
    sample = matrix[finite][:: 1 + matrix.size // 4000] if finite.any() else np.zeros(1)
    low, high = np.percentile(sample.astype(float), [0.5, 99.5])
    signed = low < -0.5 * high
    if signed:
        high = max(high, -low)
        low = -high
    shades = (np.where(finite, matrix, low).clip(low, high) - low) / ((high - low) or 1)
    colours = colormaps["RdBu_r" if signed else "magma"](np.arange(256), bytes=True)[:, :3]
    image: np.ndarray = colours.take((255 * shades).astype(np.uint8), axis=0)
    image[~finite] = 255
    return image
