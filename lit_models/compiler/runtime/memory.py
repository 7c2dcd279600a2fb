"""Memory for buffers, laid out as compiled code expects."""

from collections.abc import Iterable

import numpy as np

from lit_models.compiler.ir.buffers import Buffer
from lit_models.compiler.ir.layout import Packing, rounded_up
from lit_models.compiler.render import CACHE_LINE, Location


def allocate(rows: int, size: int) -> np.ndarray:
    """Rows of zero bytes. Each starts on a cache line, with a margin for vectors and threads."""
    width = rounded_up(size, CACHE_LINE) + 8 * CACHE_LINE
    memory = np.zeros(rows * width + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + rows * width].reshape(rows, width)


class Region:
    """Buffers end to end, in a row of memory for each replica."""

    def __init__(self, name: str, buffers: Iterable[Buffer], rows: int, packing: Packing) -> None:
        self.locations: dict[Buffer, Location] = {}
        size = 0
        for buffer in buffers:
            self.locations[buffer] = Location(name, size)
            size += packing.bytes_for(buffer)
        self.rows = allocate(rows, size)
        self.arrays = {
            buffer: packing.layout(buffer).array(self.rows[:, offset:].view(buffer.dtype.stored))
            for buffer, (_, offset) in self.locations.items()
        }
        """[rows, ...] for each buffer."""
