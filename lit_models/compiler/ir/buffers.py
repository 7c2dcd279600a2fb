"""The element types, and the arrays in memory that a timestep reads and writes."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum, auto
from typing import NamedTuple

import numpy as np


class DType(StrEnum):
    BOOL = "bool"
    INT16 = "int16"
    """Only for tables of indices."""
    INT32 = "int32"
    INT64 = "int64"
    FLOAT32 = "float32"
    FLOAT64 = "float64"
    """Only for tensors that a rule converts to float32, and for running sums."""

    @property
    def is_float(self) -> bool:
        return self in (DType.FLOAT32, DType.FLOAT64)

    @property
    def is_integer(self) -> bool:
        return self in (DType.INT16, DType.INT32, DType.INT64)

    @property
    def stored(self) -> np.dtype:
        """Its form in memory. A truth value takes four bytes, as a float does."""
        return np.dtype("int32" if self is DType.BOOL else self.value)


class Role(IntEnum):
    WEIGHT = auto()
    STATE = auto()
    RATE = auto()
    ALIVE = auto()
    """1 for each neuron that is not silenced."""
    TENSOR = auto()
    """A tensor that the rule keeps, such as a mask."""
    TABLE = auto()
    """Numbers that were known when the rule was traced."""
    STIMULUS = auto()
    GATE = auto()
    TARGET = auto()
    NUMBER = auto()
    """A number that Python computes for each timestep, such as a function of the clock."""
    NOISE = auto()
    OUTPUT = auto()
    PENDING = auto()
    """A part of a weight's change that is still to be applied."""
    FAILURE = auto()
    """The number of the first check that failed, counted from 1, and its timestep."""
    TEMPORARY = auto()
    WIRING = auto()
    """A table of which neurons some synapses connect."""
    HISTORY = auto()
    """A state's past, by lag."""
    EVENTS = auto()
    """Where a history is not zero."""
    LOG = auto()
    """Samples or events that timesteps have recorded."""
    THREAD = auto()
    """The first and the last of the parts of each array that this thread works on."""

    @property
    def is_series(self) -> bool:
        """Whether it has a row for each timestep of a chunk."""
        return self in (Role.STIMULUS, Role.GATE, Role.TARGET, Role.NUMBER, Role.OUTPUT)

    @property
    def is_plain(self) -> bool:
        """Whether it lies as NumPy has it, with no padding."""
        return self.is_series or self in (Role.FAILURE, Role.WIRING, Role.LOG, Role.THREAD)

    @property
    def is_lasting(self) -> bool:
        """Whether, within a chunk, it changes only if a timestep writes it."""
        return self in (Role.WEIGHT, Role.RATE, Role.ALIVE, Role.TENSOR, Role.TABLE, Role.WIRING)


class Bounds(NamedTuple):
    """The least and the greatest value that a whole number can have."""

    low: int
    high: int


@dataclass(frozen=True)
class Buffer:
    """An array in memory. Names need be unique only within a role."""

    role: Role
    name: str
    shape: tuple[int, ...] = ()
    dtype: DType = DType.FLOAT32
    bounds: Bounds | None = None
    along: int | None = None
    """The axis that is innermost in memory, where that is not the usual one for its shape."""
    content: bytes = b""
    """A table's values."""
    updated: bool = False
    """Whether it stands for a state as this timestep leaves it, and not as it finds it."""

    def __str__(self) -> str:
        return "new " * self.updated + self.role.name.lower() + f".{self.name}" * bool(self.name)

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype.value).reshape(self.shape)
