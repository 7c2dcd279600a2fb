"""Room for an array that cannot be read in order of time where it is."""

import math
import shutil
import tempfile
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from datamodules.errors import InputError
from impression_native.folders import cache_folder

MOST_BYTES_IN_MEMORY = 2**25


def scratch_array(
    shape: tuple[int, ...], dtype: DTypeLike, order: Literal["C", "F"] = "C"
) -> np.ndarray:
    """Zeros. A large array is backed by a nameless file, which goes when the array does."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MOST_BYTES_IN_MEMORY:
        return np.zeros(shape, dtype, order)
    # The system's temporary folder is often memory itself.
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    # A memory map on a full disk ends the process without a word.
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"The cache in {folder} lacks the {size / 1e9:,.1f} GB needed to unpack the data.\n"
            "Make room there, or set IMPRESSION_CACHE to another folder."
        )
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, dtype, "w+", shape=shape, order=order)
