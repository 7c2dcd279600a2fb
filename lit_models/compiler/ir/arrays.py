"""Making the formulas that work on whole arrays: reductions, indexing, scans and sorting."""

import math
from collections.abc import Sequence

from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import Node, Piece, View, apply, define, node
from lit_models.compiler.ir.indices import Axis, Index, axes_of


def reduce(op: str, x: View, over: Sequence[Axis]) -> View:
    inner = [axis for axis in over if axis.size > 1]
    return define(op, x.dtype, [x], inner=inner) if inner else x


def assemble(shape: Sequence[int], parts: Sequence[tuple[Piece, View]]) -> View:
    """An array of this shape, which the parts cover between them."""
    if len(parts) == 1:
        return parts[0][1]
    kept = [axis for axis in axes_of(shape) if axis.size > 1]
    pieces = tuple(
        Piece(tuple(a for a in axes if a.size > 1), tuple(index[a.number] for a in kept))
        for (axes, index), _ in parts
    )
    values = [value for _, value in parts]
    made = node("assemble", values[0].dtype, [a.size for a in kept], values, detail=pieces)
    return View(made, tuple(map(Index.along, kept)))


def gather(source: View, indices: Sequence[View]) -> View:
    """`source[*indices]`. The indices must be within its axes."""
    if not (axes := sorted(source.axes)):
        return source
    array = apply("copy", source)
    if source.indices == array.indices and source.node.shape == array.node.shape:
        array = source
    # The array is named by its first element, so that it varies along none of the result's axes.
    first = View(array.node, (Index(),) * len(axes))
    return define("gather", source.dtype, [first, *(indices[axis.number] for axis in axes)])


def scatter(
    shape: Sequence[int],
    base: View,
    over: Sequence[Axis],
    indices: Sequence[View],
    value: View,
    combine: str | None = None,
) -> View:
    """`base`, after `base[*indices] = value` for each place along `over`, in order.

    `base` is over the axes of `shape`, and the others are over `over`. With `combine`, such as
    "add", the value is combined with what is there. The indices must be within the shape.
    """
    outer = [axis for axis in axes_of(shape) if axis.size > 1]
    inner = [axis for axis in over if axis.size > 1]
    own = axes_of(axis.size for axis in (*outer, *inner))
    places = list(map(Index.along, own))
    outside = {axis.number: place for axis, place in zip(outer, places, strict=False)}
    inside = {axis.number: place for axis, place in zip(inner, places[len(outer) :], strict=True)}
    args = [base.at(outside), value.at(inside), *(indices[a.number].at(inside) for a in outer)]
    sizes = [[axis.size for axis in axes] for axes in (outer, inner)]
    made = node("scatter", base.dtype, sizes[0], args, sizes[1], combine)
    return View(made, tuple(map(Index.along, outer)))


def scan(combine: str, x: View, along: Axis) -> View:
    """The running results of `combine`, which is "add" or "mul"."""
    if along.size == 1:
        return x
    return define("scan", x.dtype, [x], [*sorted(x.axes - {along}), along], detail=combine)


def least(x: View, along: Axis, count: int) -> View:
    """The `count` smallest whole numbers along an axis, in order. They take that axis's place."""
    if along.size == 1:
        return x
    ranks = Axis(along.number, count)
    past = Axis(1 + max(axis.number for axis in (*x.axes, along)), along.size)
    moved = {axis.number: Index.along(past if axis == along else axis) for axis in x.axes}
    if count == 1:
        return reduce("smallest", x, [along])
    return define("least", x.dtype, [x.at(moved)], [*sorted(x.axes - {along}), ranks], [past])


def nonzero(x: View) -> Node:
    """The places at which a view along one axis, or none, is not zero."""
    tested = apply("copy", x).node
    return node("nonzero", DType.INT32, tested.shape, tested.args)


def count(axes: set[Axis] | Sequence[Axis]) -> int:
    """How many places these axes have."""
    return math.prod(axis.size for axis in axes)
