"""The intermediate form: arrays of float32, each defined by a formula for one of its elements.

Axes of size 1 do not exist here. Slices, transposes, diagonals and broadcasts are no operations
either: they are the `Index` arithmetic with which a `View` reads a `Node`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

REDUCTIONS = {"sum": 0.0, "product": 1.0, "largest": -math.inf, "smallest": math.inf}
"""With the value that each starts from. A sum of two arguments adds up their products."""
STORED = {"input", "table", "assemble", "argsort", "nonzero", *REDUCTIONS}
"""These are always in memory. An element of any other can be computed where it is needed."""
COMPARISONS = {"lt", "le", "eq", "ne"}


class Axis(NamedTuple):
    number: int
    size: int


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
        """With an index in place of each axis."""
        if len(self.terms) == 1 and self.terms[0][1] == 1 and not self.offset:
            return values[self.terms[0][0].number]
        return Index.weighted(((values[a.number], f) for a, f in self.terms), self.offset)

    def shifted(self, by: int) -> "Index":
        return Index(self.offset + by, self.terms)


Place = Sequence[Index] | Mapping[int, Index]
"""An index for each axis, by its number."""


def axes_of(shape: Iterable[int]) -> tuple[Axis, ...]:
    return tuple(Axis(number, size) for number, size in enumerate(shape))


class Piece(NamedTuple):
    """Where an argument of `assemble` goes. Later pieces overwrite earlier ones."""

    axes: tuple[Axis, ...]
    indices: tuple[Index, ...]


@dataclass(eq=False, repr=False)
class Node:
    """Equal nodes are one object, so whatever a rule computes twice is computed once."""

    op: str
    shape: tuple[int, ...]
    args: tuple["View", ...]
    """Their indices are in terms of `axes`."""
    inner: tuple[int, ...]
    """The sizes of the axes that a reduction runs over."""
    detail: Any
    """An input's name, a constant's value, a table's bytes, or the pieces to assemble."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        return axes_of(self.shape + self.inner)

    @property
    def whole(self) -> "View":
        return View(self, tuple(map(Index.along, axes_of(self.shape))))


_NODES: WeakValueDictionary[tuple, Node] = WeakValueDictionary()


def node(
    op: str,
    shape: Sequence[int] = (),
    args: Sequence["View"] = (),
    inner: Sequence[int] = (),
    detail: Any = None,
) -> Node:
    fields = op, tuple(shape), tuple(args), tuple(inner)
    key = *fields, detail.hex() if isinstance(detail, float) else detail  # NaN differs from itself.
    return _NODES.setdefault(key, Node(*fields, detail))


class View(NamedTuple):
    node: Node
    indices: tuple[Index, ...]

    @property
    def op(self) -> str:
        return self.node.op

    @property
    def axes(self) -> set[Axis]:
        """Those along which it varies."""
        return {axis for index in self.indices for axis, _ in index.terms}

    @property
    def number(self) -> float | None:
        """Its value, if that is one constant."""
        return self.node.detail if self.op == "constant" else None

    @property
    def operands(self) -> list["View"]:
        """The arguments of an elementwise node, seen from here."""
        return [argument.at(self.indices) for argument in self.node.args]

    def at(self, values: Place) -> "View":
        return View(self.node, tuple(index.at(values) for index in self.indices))


class Addition(NamedTuple):
    weight: Node
    change: View
    living: View
    """1 where the weight may change."""
    residue: Node | None
    """What rounding has lost so far, if the sum is compensated."""


class Effects(NamedTuple):
    """What a timestep does. Each value is over the axes of the array that it goes to."""

    outputs: dict[Node, View]
    state: dict[Node, View]
    additions: list[Addition]


def constant(value: float) -> View:
    with np.errstate(over="ignore"):
        return node("constant", detail=float(np.float32(value))).whole


def position(axis: Axis) -> View:
    """0, 1, 2 and so on along an axis."""
    if axis.size == 1:
        return constant(0)
    return View(node("position", [axis.size]), (Index.along(axis),))


def table(values: np.ndarray) -> View:
    """Known numbers, without the axes along which they do not change."""
    axes = []
    for axis in axes_of(values.shape):
        if (values == (first := values.take([0], axis.number))).all():
            values = first
        else:
            axes.append(axis)
    if not axes:
        return constant(values.item())
    if len(axes) == 1 and np.array_equal(values.ravel(), np.arange(values.size)):
        return position(axes[0])
    known = node("table", [a.size for a in axes], detail=values.astype(np.float32).tobytes())
    return View(known, tuple(map(Index.along, axes)))


def define(
    op: str, args: Sequence[View], axes: Iterable[Axis] | None = None, inner: Sequence[Axis] = ()
) -> View:
    """A node over `axes`, which by default are those of its arguments, and not simplified."""
    if axes is None:
        axes = sorted(set().union(*(argument.axes for argument in args)) - set(inner))
    outer = [axis for axis in axes if axis.size > 1]
    own = {a.number: Index.along(Axis(k, a.size)) for k, a in enumerate([*outer, *inner])}
    shape, sizes = [axis.size for axis in outer], [axis.size for axis in inner]
    made = node(op, shape, [argument.at(own) for argument in args], sizes)
    return View(made, tuple(map(Index.along, outer)))


def ancestry(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they are made of, each after its arguments."""
    ordered: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, ready = stack.pop()
        if ready:
            ordered[current] = None
        elif current not in ordered:
            stack += [(current, True), *((a.node, False) for a in reversed(current.args))]
    return list(ordered)


def verify(view: View) -> None:
    """Nothing checks an address at run time, so every index must stay within its array."""
    for index, size in zip(view.indices, view.node.shape, strict=True):
        reach = [factor * (axis.size - 1) for axis, factor in index.terms]
        lowest, highest = (index.offset + sum(end(r, 0) for r in reach) for end in (min, max))
        if lowest < 0 or highest >= size:
            raise IndexError(f"{view.op} of shape {view.node.shape} is read at {view.indices}")
