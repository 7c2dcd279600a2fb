"""Arrays in NumPy, MATLAB, HDF5 and NWB files.

Each format's module lists a file's variables. `choice` picks one and its time axis, and `series`
picks its channels and yields the blocks.
"""

from collections.abc import Iterator
from pathlib import Path

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.arrays.formats import EXTENSIONS, open_variables
from datamodules.readers.arrays.series import read_series
from datamodules.readers.files import unreadable
from datamodules.readers.options import ReadingOptions

__all__ = ["EXTENSIONS", "read_array"]


def read_array(path: Path, options: ReadingOptions) -> Iterator[Block]:
    """One variable of a file, as float64 blocks of [timesteps, channels]."""
    try:
        with open_variables(path, options) as variables:
            yield from read_series(path, variables, options)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError, BlockingIOError) as error:
        raise unreadable(path, error) from error
    except MemoryError as error:
        raise InputError(
            f"{path} is damaged, or needs more memory than there is.\n"
            "Save it again as .npy, HDF5 or with MATLAB's -v7.3, which are read in pieces."
        ) from error
    except Exception as error:
        # On bad bytes, the libraries' parsers raise nearly every kind of exception there is.
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path} is damaged or cut short ({detail}).\nCopy or save it again."
        ) from error
