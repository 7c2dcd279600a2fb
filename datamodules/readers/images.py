"""A photograph as grey levels."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from datamodules.errors import InputError

EXTENSIONS = ".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm"
_FORMATS = "JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM"
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def read_image(path: Path, least_side: int, most_side: int) -> np.ndarray:
    """The first frame, upright, in the file's own units. Transparent parts take the mean.

    It is scaled so that its longer side is at most `most_side`, and each at least `least_side`.
    """
    path.open("rb").close()  # So that a file that cannot be opened is not called damaged.
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            ImageOps.exif_transpose(image, in_place=True)
            grey = _grey(image)
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} has over {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels.\nShrink or remove it."
        ) from None
    except (OSError, SyntaxError, ValueError):
        raise InputError(
            f"{path} is damaged, or is not an image of a known kind.\n"
            "Save it again as PNG or JPEG, or remove it."
        ) from None
    if not np.isfinite(grey).all():
        raise InputError(f"{path} has pixels that are NaN or infinite.\nFill them, or remove it.")
    factor = min(1, most_side / max(grey.shape))
    height, width = (max(least_side, round(side * factor)) for side in grey.shape)
    # Without its offset, a blank image stays exactly blank.
    resized = Image.fromarray(grey - grey.min()).resize((width, height), Image.Resampling.LANCZOS)
    return np.asarray(resized, float)


def _grey(image: Image.Image) -> np.ndarray:
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow's conversion would clip these.
        return np.asarray(image).astype(np.float32)
    pixels = np.asarray(image.convert("RGBA"))
    grey = sum(share * pixels[..., band] for band, share in enumerate(_LUMA))
    opacity = pixels[..., 3] / np.float32(255)
    if opacity.min() == 1:
        return np.asarray(grey)
    mean = (grey * opacity).sum() / (opacity.sum() or 1)
    return np.asarray((grey - mean) * opacity)
