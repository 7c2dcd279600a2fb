"""Index arithmetic: an index is a constant plus a multiple of each axis that it runs along."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from lit_models.compiler.ir.buffers import Bounds


class Axis(NamedTuple):
    """A counter that takes values below `size`: a dimension of an array, or a loop's variable."""

    number: int
    size: int


LANE = Axis(-1, 16)
"""Counts the lanes of a vector."""


class Index(NamedTuple):
    """`offset`, plus each axis times its factor."""

    offset: int = 0
    terms: tuple[tuple[Axis, int], ...] = ()

    @staticmethod
    def along(axis: Axis) -> "Index":
        return Index(0, ((axis, 1),) if axis.size != 1 else ())

    @staticmethod
    def weighted(parts: Iterable[tuple["Index", int]], offset: int = 0) -> "Index":
        factors: dict[Axis, int] = {}
        for index, weight in parts:
            offset += index.offset * weight
            for axis, factor in index.terms:
                factors[axis] = factors.get(axis, 0) + factor * weight
        return Index(offset, tuple(sorted(term for term in factors.items() if term[1])))

    def at(self, values: "Place") -> "Index":
        """Put an index in place of each axis."""
        if len(self.terms) == 1 and self.terms[0][1] == 1 and not self.offset:
            return values[self.terms[0][0].number]
        return Index.weighted(((values[a.number], f) for a, f in self.terms), self.offset)

    def shifted(self, by: int) -> "Index":
        return Index(self.offset + by, self.terms)

    def scaled(self, factor: int) -> "Index":
        return Index.weighted([(self, factor)])

    def in_lanes(self) -> "Index":
        """This index in the first lane of a vector, and the following ones in the others."""
        return Index.weighted([(self, 1), (Index.along(LANE), 1)])

    def bounds(self, lanes: int = LANE.size) -> Bounds:
        reach = [f * ((lanes if axis == LANE else axis.size) - 1) for axis, f in self.terms]
        return Bounds(*(self.offset + sum(end(r, 0) for r in reach) for end in (min, max)))


Place = Sequence[Index] | Mapping[int, Index]
"""An index for each axis, by its number."""


def axes_of(shape: Iterable[int]) -> tuple[Axis, ...]:
    return tuple(Axis(number, size) for number, size in enumerate(shape))
