"""Writes a schedule as the LLVM function of one timestep."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from datamodules.primitives.assembly import INDEX, POINTER, Assembly, Value
from lit_models.compiler.deferring import Deferred
from lit_models.compiler.elements import ONE, Array, Elements, Lanes
from lit_models.compiler.graph import REDUCTIONS, Axis, Index, Node, View
from lit_models.compiler.layout import Layout, Packing, rounded_up
from lit_models.compiler.loops import At, Loops, Sums
from lit_models.compiler.schedule import Loop, Schedule
from lit_models.compiler.updates import Update

SCRATCH, NOISE = "scratch", "noise"

_COMPARE = """define internal i32 @compare(ptr %a, ptr %b) nounwind {
  %x = load i64, ptr %a
  %y = load i64, ptr %b
  %order = call i32 @llvm.scmp.i32.i64(i64 %x, i64 %y)
  ret i32 %order
}"""


class Home(NamedTuple):
    """Where the caller keeps an array."""

    memory: object
    """The name of an address that the caller provides."""
    layout: Layout
    offset: int = 0
    per_timestep: bool = False


@dataclass
class Code:
    """The function takes a row of addresses, the timestep's place in its chunk, its noise, and
    whether the timestep before ran this very function."""

    text: str
    memories: list[object]
    """What the row must hold, after the function's own address."""
    scratch: int
    """How many floats that memory needs."""


def emit(plan: Schedule, homes: Callable[[Node], Home], packing: Packing) -> Code:
    emitter = _Emitter(plan, homes, packing)
    with emitter.assembly.unless(emitter.assembly.arguments[3]):
        for node in plan.steady:
            emitter.write(node)
    for loop in plan.loops:
        emitter.write(loop)
    return emitter.finish()


def emit_settling(weights: list[Deferred], homes: Callable[[Node], Home], packing: Packing) -> Code:
    """A function like a timestep's, which only applies the changes that still wait."""
    emitter = _Emitter(Schedule([], [], {}, {}, {}, {}), homes, packing)
    for weight in weights:
        emitter.settle(weight)
    return emitter.finish()


class _Emitter:
    def __init__(self, plan: Schedule, homes: Callable[[Node], Home], packing: Packing) -> None:
        self.plan, self.homes, self.packing = plan, homes, packing
        self.assembly = Assembly(addresses=POINTER, step=INDEX, noise=POINTER, again=INDEX)
        self.elements = Elements(self.assembly)
        self.loops = Loops(self.elements, packing)
        self.code = Code("", [], 0)
        self._settled: set[Deferred] = set()
        targets = [target for x in plan.loops if isinstance(x, Update) for target in x.values]
        for node in *plan.along, *targets:
            if node.op in ("input", "table"):
                self._place(node, homes(node))

    def finish(self) -> Code:
        self.code.text = str(self.assembly)
        return self.code

    def write(self, loop: Loop) -> None:
        waiting = [weight for weight in self.plan.touches[loop] if weight not in self._settled]
        fused = None
        if isinstance(loop, Node) and loop not in self.plan.active:
            fused = next((weight for weight in waiting if weight.is_read_once_by(loop)), None)
        for weight in waiting:
            if weight is not fused:
                self.settle(weight)
        if isinstance(loop, Update):
            self._update(loop)
            return
        self._place(loop, self._reserve(self._layout(loop)))
        if fused:
            waited = self.settle(fused, partial(self._compute, loop))
            with self.assembly.unless(waited):
                self._compute(loop)
        else:
            self._compute(loop)

    def settle(self, weight: Deferred, reading: Callable[[], None] | None = None) -> Value:
        """Apply any waiting change, while `reading` the weight. Returns whether there was one."""
        elements, whole = self.elements, weight.weight.whole
        for node in weight:
            self._place(node, self.homes(node))
        elements.start_loop(f"what waits for {weight.weight.detail}")
        waits = elements.value(weight.waits.whole, ONE)

        def read(at: At, lanes: Lanes) -> None:
            elements.value(whole.at(at), lanes)

        waited = waits.lane(0).differs(0)
        with self.assembly.unless(waited ^ 1):
            elements.applying = weight
            elements.store(weight.waits.whole, waits.like(0), ONE)
            if reading:
                reading()
            else:
                self.loops.each_vector(
                    whole.node.axes, self.packing.along(whole.node.shape), 2, read
                )
            elements.applying = None
        self._settled.add(weight)
        return waited

    def _layout(self, node: Node) -> Layout:
        if node.op == "nonzero":
            return Layout.plain((2 * sum(node.shape) + 4,))
        along = None if node.op in REDUCTIONS else self.plan.along[node]
        return self.packing.layout(node.shape, along)

    def _place(self, node: Node, home: Home) -> None:
        self.elements.arrays[node] = Array(partial(self._address, home), home.layout)

    def _address(self, home: Home) -> Value:
        addresses, step, noise, _ = self.assembly.arguments
        if home.memory == NOISE:
            return noise
        if home.memory not in (memories := self.code.memories):
            memories.append(home.memory)
        start = addresses.at(1 + memories.index(home.memory), "ptr").load(POINTER, steady=True)
        return (start.at(step * home.layout.size) if home.per_timestep else start).at(home.offset)

    def _reserve(self, layout: Layout) -> Home:
        home = Home(SCRATCH, layout, self.code.scratch)
        self.code.scratch += rounded_up(layout.size, self.packing.lanes)
        return home

    def _compute(self, node: Node) -> None:
        self.elements.start_loop(f"{node.op} {list(node.shape)}")
        along, cost = self.plan.along[node], self.plan.cost[node]
        if node.op == "nonzero":
            self._list_nonzero(node)
        elif node.op in REDUCTIONS:
            self.loops.reduction(node, along, cost, self.plan.active.get(node))
        elif node.op == "assemble":
            for (axes, index), value in zip(node.detail, node.args, strict=True):
                self._copy_piece(View(node, index), axes, value, along)
        elif node.op == "argsort":
            self._sort(node)
        else:

            def body(at: At, lanes: Lanes) -> None:
                view = node.whole.at(at)
                self.elements.store(view, self.elements.computed(view, lanes), lanes)

            self.loops.each_vector(node.axes, along, cost, body)

    def _update(self, update: Update) -> None:
        def body(at: At, lanes: Lanes) -> None:
            values = [self.elements.value(value.at(at), lanes) for value in update.values.values()]
            for target, value in zip(update.values, values, strict=True):
                self.elements.store(target.whole.at(at), value, lanes)

        self.elements.start_loop(", ".join(target.detail for target in update.values))
        layout = self.elements.arrays[next(iter(update.values))].layout
        cost = sum(self._cost(value) + 1 for value in update.values.values())
        along = layout.strides.index(1) if layout.shape else 0
        self.loops.each_vector(update.axes, along, cost, body, update.active)

    def _cost(self, value: View) -> int:
        return 0 if value.node in self.elements.arrays else self.plan.cost[value.node]

    def _copy_piece(self, target: View, axes: tuple[Axis, ...], value: View, along: int) -> None:
        def body(at: At, lanes: Lanes) -> None:
            vector = self.elements.value(value.at(at), lanes)
            self.elements.store(target.at(at), vector, lanes, whole_rows=False)

        inner = [axis for index in target.indices[along : along + 1] for axis, _ in index.terms]
        lane = axes.index(inner[-1]) if inner else 0
        self.loops.each_vector(axes, lane, self._cost(value), body)

    def _list_nonzero(self, node: Node) -> None:
        """Their count, then their places. It has no branch that a spike could surprise."""
        listed = self.elements.arrays[node].start()

        def visit(at: At, counted: Sums) -> Sums:
            listed.at(counted[0] + 1, "i64").store(self.elements.number(at.get(0, Index())))
            test = self.elements.value(node.args[0].at(at), ONE).lane(0).differs(0)
            return [counted[0] + test.convert("zext", INDEX)]

        listed.store(self.loops.nest(node.axes, {}, visit, [self.assembly.constant(INDEX, 0)])[0])

    def _sort(self, node: Node) -> None:
        """Along the last axis. A key holds a float's signed size, and then its place."""
        *outer, last = node.axes
        room = self._reserve(Layout.plain((2 * last.size,)))
        code, elements, keys = self.assembly, self.elements, self._address(room)
        code.declarations[_COMPARE] = None

        def write_key(at: At, _: Sums) -> Sums:
            x, place = (
                elements.value(node.args[0].at(at), ONE).lane(0),
                elements.number(at[last.number]),
            )
            size = (x.convert("bitcast", "i32") & 0x7FFFFFFF).convert("zext", INDEX)
            keys.at(place, "i64").store(((x < 0).choose(0 - size, size) << 32) | place)
            return []

        def read_key(at: At, _: Sums) -> Sums:
            place = keys.at(elements.number(at[last.number]), "i64").load(INDEX) & 0xFFFFFFFF
            elements.store(node.whole.at(at), place.convert("sitofp", "float").spread(1), ONE)
            return []

        def row(at: At, _: Sums) -> Sums:
            self.loops.nest([last], at, write_key, [])
            sizes = code.constant(INDEX, last.size), code.constant(INDEX, 8)
            code.call("qsort", keys, *sizes, Value(code, POINTER, "@compare"))
            return self.loops.nest([last], at, read_key, [])

        self.loops.nest(outer, {}, row, [])
