"""The loops that write parts of an array, or that go through one in order."""

from collections.abc import Sequence

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, load, position
from lit_models.compiler.ir.indices import Axis, Index
from lit_models.compiler.ir.layout import part_size
from lit_models.compiler.lower.loops import Loops, cost, unrolling

_WIDE_TEST, _LONG_VECTOR = 32, 1_024


def assemble(loops: Loops, node: Node, result: Node, parts: Sequence[View], along: int) -> None:
    for (axes, index), value in zip(node.detail, parts, strict=True):
        inner = [axis for axis, _ in index[along].terms]
        lane = axes.index(inner[-1]) if inner else 0
        loops.copy([View(result, index)], [value], axes, lane, ends_row=False)


def scatter(
    loops: Loops, node: Node, result: Node, value: View, indices: Sequence[View], along: int
) -> None:
    """Write or combine values at their indices, in vectors where those cannot collide."""
    lane = _vector_axis(indices, along)
    fills_row = lane and indices[along] == position(Index.along(lane), indices[along].dtype)
    ends_row = bool(lane and fills_row and lane.size == node.shape[along])
    for row in loops.places([axis for axis in node.inner_axes if axis != lane]):
        computed = {
            k: loops.let(index.at(row), node.shape[k])
            for k, index in enumerate(indices)
            if index.op != "position"
        }
        vectors = [(Index(), ir.SCALAR, 0)]
        for first, lanes, _ in (
            loops.vectors(lane.size, unrolling(cost([value]))) if lane else vectors
        ):
            at = row | ({lane.number: first.in_lanes()} if lane else {})
            places = (computed.get(k) or x.indices[0].at(at) for k, x in enumerate(indices))
            target, new = View(result, tuple(places)), value.at(at)
            new = apply(node.detail, target, new) if node.detail else new
            loops.add(ir.Store((target,), (new,), lanes, ends_row))


def _vector_axis(indices: Sequence[View], along: int) -> Axis | None:
    """An axis along which the indices count steadily, and which an index has to itself."""
    computed = set().union(*(index.axes for index in indices if index.op != "position"))
    counting = [*indices[along : along + 1], *reversed(indices)]
    alone = (min(x.axes) for x in counting if x.op == "position" and len(x.axes) == 1)
    return next((axis for axis in alone if axis not in computed), None)


def scan(loops: Loops, node: Node, result: Node, x: View) -> None:
    """A running sum or product. Floats run in double precision, as they do in PyTorch."""
    *rows, last = node.axes
    dtype = DType.FLOAT64 if node.dtype.is_float else node.dtype
    for row in loops.places(rows):
        total = loops.variable(constant(node.detail == "mul", dtype))
        for index, _ in loops.unrolled(last.size, 4):
            at = row | {last.number: index}
            loops.set(total, apply(node.detail, total, cast(x.at(at), dtype)))
            loops.store(result.whole.at(at), cast(total, node.dtype))


def nonzero(loops: Loops, places: Node, length: Node, x: View) -> None:
    if not places.shape:
        loops.store(length.whole, cast(cast(x, DType.BOOL), DType.INT64))
        return
    found = loops.variable(constant(0, DType.INT64))
    _append_all(loops, places, found, x)
    loops.store(length.whole, found)


def shared_nonzero(loops: Loops, title: str, places: Node, length: Node, x: View) -> None:
    """Each thread lists its own parts where they start, and the first then closes the gaps."""
    (size,), parts = places.shape, loops.packing.parts
    name, step = f"{places.detail.name}.ends", part_size(size, parts)
    ends = load(Buffer(Role.TEMPORARY, name, (parts,), DType.INT64, Bounds(0, size)))
    with loops.nest(title, shared=True):
        first, last = loops.own_parts()
        for part in loops.loop(parts, position(last), position(first)):
            loops.store(View(ends, (part,)), constant(0, DType.INT64))
        found = loops.variable(loops.own_range(size)[0])
        _append_all(loops, places, found, x)
        loops.store(View(ends, (first,)), found)
    with loops.nest(f"{title}, joined"):
        found = loops.variable(constant(0, DType.INT64), bounds=Bounds(0, size))
        for part in loops.loop(parts):
            for entry in loops.loop(size, View(ends, (part,)), position(part.scaled(step))):
                row = loops.let(apply("min", found, size - 1), size)
                loops.store(View(places, (row,)), View(places, (entry,)))
                loops.set(found, position(row.shifted(1)))
        loops.store(length.whole, found)


def _append_all(loops: Loops, places: Node, found: View, x: View) -> None:
    test, (size,) = cast(x, DType.BOOL), places.shape
    # Most of a long vector of spikes is zero, so one branch decides on several vectors.
    width = _WIDE_TEST if x.op == "buffer" and size >= _LONG_VECTOR else loops.width
    with loops.vectors_of(width):
        for first, lanes, _ in loops.vectors(size, 1):
            loops.add(ir.Append(places, found.node, test.at([first.in_lanes()]), first, lanes))
