"""The loops that add a timestep to a ring of past activity, or to a log."""

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.arrays import gather
from lit_models.compiler.ir.buffers import Bounds, DType
from lit_models.compiler.ir.events import Log, Ring
from lit_models.compiler.ir.formulas import View, apply, cast, constant, position
from lit_models.compiler.ir.indices import Index, axes_of
from lit_models.compiler.lower.loops import Loops, Places


def slot_of(ring: Ring, lag: View) -> View:
    """Where in memory a lag lies."""
    return apply("mod", apply("add", ring.head.whole, cast(lag, DType.INT64)), ring.values.shape[0])


def by_lag(ring: Ring) -> View:
    """The ring's values, in the order of their lags."""
    lag, place = (position(Index.along(axis)) for axis in ring.values.axes)
    return gather(ring.values.whole, [slot_of(ring, lag), place])


def push(loops: Loops, ring: Ring, value: View, listed: Places) -> None:
    """Put the new values in the oldest slot. Only its listed places are not zero."""
    depth, size = ring.values.shape
    slot = loops.let(slot_of(ring, constant(depth - 1, DType.INT64)), depth)
    for entry in loops.loop(size, View(ring.lengths, (slot,))):
        place = loops.let(View(ring.places, (slot, entry)), size)
        loops.store(View(ring.values, (slot, place)), constant(0))
    for entry in loops.loop(size, listed.length.whole):
        place = loops.let(View(listed.places, (entry,)), size)
        elements = View(ring.values, (slot, place)), View(ring.amounts, (slot, entry))
        loops.add(ir.Store(elements, (value.at([place]),) * 2, ir.SCALAR))
        loops.store(View(ring.places, (slot, entry)), position(place, DType.INT32))
    loops.store(View(ring.lengths, (slot,)), cast(listed.length.whole, DType.INT32))
    loops.store(ring.head.whole, position(slot))


def log_sample(loops: Loops, log: Log, value: View) -> None:
    row, axes = _next_row(loops, log, log.length.whole), axes_of(log.values.shape[1:])
    for at in loops.places(axes[:-1]):
        for first, lanes, _ in loops.vectors(axes[-1].size, 1) if axes else [(None, ir.SCALAR, 0)]:
            place = [*at.values(), first.in_lanes()] if first else []
            loops.store(View(log.values, (row, *place)), value.at(place), lanes)
    loops.store(log.length.whole, position(row.shifted(1)))


def log_events(loops: Loops, log: Log, value: View, listed: Places) -> None:
    assert log.steps and log.places and listed.axis
    length = loops.variable(log.length.whole, bounds=Bounds(0, log.rows))
    for at in loops.places([listed.axis], listed):
        row = (_next_row(loops, log, length),)
        loops.store(View(log.values, row), value.at(at))
        loops.store(View(log.steps, row), cast(ir.STEP, DType.INT32))
        loops.store(View(log.places, row), position(at[listed.axis.number], DType.INT32))
        loops.set(length, position(row[0].shifted(1)))
    loops.store(log.length.whole, length)


def _next_row(loops: Loops, log: Log, length: View) -> Index:
    return loops.let(apply("min", length, log.rows - 1), log.rows)
