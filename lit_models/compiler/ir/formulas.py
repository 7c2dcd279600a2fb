"""Arrays, each defined by a formula for one of its elements.

Axes of size 1 do not exist here. Slices, transposes, diagonals and broadcasts are no operations
either: they are the `Index` arithmetic with which a `View` reads a `Node`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.indices import Axis, Index, Place, axes_of
from lit_models.compiler.ir.operations import COMPARISONS


@dataclass(eq=False, repr=False)
class Node:
    """An array's value. Equal nodes are one object, so nothing is computed twice."""

    op: str
    dtype: DType
    shape: tuple[int, ...]
    args: tuple["View", ...]
    """Their indices are in terms of `axes`."""
    inner: tuple[int, ...]
    """The sizes of the further axes that it runs over, such as those of a sum."""
    detail: Any
    """A constant's value, a `Buffer`, the pieces to assemble, or how a scatter or scan combines."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        return axes_of(self.shape + self.inner)

    @property
    def inner_axes(self) -> tuple[Axis, ...]:
        return self.axes[len(self.shape) :]

    def axes_of_argument(self, place: int) -> tuple[Axis, ...]:
        """The axes of the loop in which one of its arguments is read."""
        if self.op == "assemble":
            return tuple(self.detail[place].axes)
        if self.op == "scatter":
            return self.inner_axes if place else axes_of(self.shape)
        if self.op == "least":
            return *axes_of(self.shape[:-1]), *self.inner_axes
        return self.axes

    @property
    def whole(self) -> "View":
        return View(self, tuple(map(Index.along, axes_of(self.shape))))

    def with_args(self, args: Sequence["View"]) -> "Node":
        if tuple(args) == self.args:
            return self
        return node(self.op, self.dtype, self.shape, args, self.inner, self.detail)


class View(NamedTuple):
    """The element of a node at these indices."""

    node: Node
    indices: tuple[Index, ...]

    @property
    def op(self) -> str:
        return self.node.op

    @property
    def dtype(self) -> DType:
        return self.node.dtype

    @property
    def axes(self) -> set[Axis]:
        """The axes along which it varies."""
        return {axis for index in self.indices for axis, _ in index.terms}

    @property
    def number(self) -> Any:
        """Its value if that is one constant, and otherwise None."""
        return self.node.detail if self.op == "constant" else None

    @property
    def operands(self) -> list["View"]:
        """The arguments of an elementwise node, seen from here."""
        return [argument.at(self.indices) for argument in self.node.args]

    def at(self, values: Place) -> "View":
        return View(self.node, tuple(index.at(values) for index in self.indices))


class Piece(NamedTuple):
    """Where an argument of `assemble` goes."""

    axes: tuple[Axis, ...]
    indices: tuple[Index, ...]


Operand = View | float
_NODES: WeakValueDictionary[tuple, Node] = WeakValueDictionary()


def node(
    op: str,
    dtype: DType,
    shape: Sequence[int] = (),
    args: Sequence[View] = (),
    inner: Sequence[int] = (),
    detail: Any = None,
) -> Node:
    fields = op, dtype, tuple(shape), tuple(args), tuple(inner)
    key = *fields, detail.hex() if isinstance(detail, float) else detail  # NaN differs from itself.
    return _NODES.setdefault(key, Node(*fields, detail))


def load(buffer: Buffer) -> Node:
    """What a buffer holds."""
    return node("buffer", buffer.dtype, buffer.shape, detail=buffer)


def constant(value: float, dtype: DType = DType.FLOAT32) -> View:
    with np.errstate(over="ignore"):
        return node("constant", dtype, detail=np.array(value, dtype.value).item()).whole


def position(index: Index, dtype: DType = DType.INT64) -> View:
    """An index as a value."""
    if not index.terms:
        return constant(index.offset, dtype)
    return View(node("position", dtype, [index.bounds().high + 1]), (index,))


def table(values: np.ndarray) -> View:
    """Known numbers, without the axes along which they do not change."""
    axes, dtype = [], DType(values.dtype.name)
    for axis in axes_of(values.shape):
        if (values == (first := values.take([0], axis.number))).all():
            values = first
        else:
            axes.append(axis)
    if not axes:
        return constant(values.item(), dtype)
    counts_up = len(axes) == 1 and np.array_equal(values.ravel(), np.arange(values.size))
    if counts_up and dtype is not DType.BOOL:
        return position(Index.along(axes[0]), dtype)
    bounds = Bounds(int(values.min()), int(values.max())) if dtype.is_integer else None
    shape = tuple(axis.size for axis in axes)
    known = Buffer(Role.TABLE, "", shape, dtype, bounds, content=values.tobytes())
    return View(load(known), tuple(map(Index.along, axes)))


def define(
    op: str,
    dtype: DType,
    args: Sequence[View],
    axes: Iterable[Axis] | None = None,
    inner: Sequence[Axis] = (),
    detail: Any = None,
) -> View:
    """Make a node over `axes`, which by default are those of its arguments."""
    if axes is None:
        axes = sorted(set().union(*(argument.axes for argument in args)) - set(inner))
    outer = [axis for axis in axes if axis.size > 1]
    own = {a.number: Index.along(Axis(k, a.size)) for k, a in enumerate([*outer, *inner])}
    shape, sizes = [axis.size for axis in outer], [axis.size for axis in inner]
    made = node(op, dtype, shape, [argument.at(own) for argument in args], sizes, detail)
    return View(made, tuple(map(Index.along, outer)))


def typed(op: str, operands: Sequence[Operand]) -> list[View]:
    """Turn plain numbers into constants of the other operands' type."""
    values = operands[1:] if op == "where" else operands
    dtype = next((x.dtype for x in values if isinstance(x, View)), DType.FLOAT32)
    return [x if isinstance(x, View) else constant(x, dtype) for x in operands]


def result_type(op: str, args: Sequence[View]) -> DType:
    if op in COMPARISONS:
        return DType.BOOL
    return DType.INT32 if op == "bits" else args[-1].dtype


def apply(op: str, *operands: Operand) -> View:
    """An elementwise operation."""
    args = typed(op, operands)
    return define(op, result_type(op, args), args)


def cast(x: View, dtype: DType) -> View:
    if x.dtype is dtype:
        return x
    return apply("ne", x, 0) if dtype is DType.BOOL else define("cast", dtype, [x])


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
