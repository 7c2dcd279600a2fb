"""Arrays in NumPy, MATLAB, HDF5 and NWB files.

Each format's module lists a file's variables. `choice` picks one and its time axis, and `series`
picks its channels and yields the blocks.
"""

from collections.abc import Iterator
from pathlib import Path

from datamodules.block import Block
from datamodules.readers.arrays.formats import EXTENSIONS, open_variables
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.spikes import with_spike_lists
from datamodules.readers.files import explaining
from datamodules.readers.options import ReadingOptions

__all__ = ["EXTENSIONS", "read_array"]


def read_array(path: Path, options: ReadingOptions) -> Iterator[Block]:
    """One variable of a file, as float64 blocks of [timesteps, channels]."""
    with explaining(path), open_variables(path, options) as variables:
        yield from read_series(path, with_spike_lists(variables, options), options)
