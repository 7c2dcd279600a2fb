"""Turns statements on whole arrays into loops over vectors, still in the same form."""

from collections.abc import Iterable

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.events import Pattern, Ring, list_for
from lit_models.compiler.ir.formulas import Node, View, apply, constant, load
from lit_models.compiler.ir.indices import Axis, Index
from lit_models.compiler.ir.operations import REDUCTIONS, STORED
from lit_models.compiler.ir.rewriting import rebuilt, rewritten
from lit_models.compiler.ir.vector_axes import vector_axes
from lit_models.compiler.lower import histories, indexed, synapses
from lit_models.compiler.lower.barriers import with_barriers
from lit_models.compiler.lower.loops import Loops, Places
from lit_models.compiler.lower.reductions import ReductionLoops
from lit_models.compiler.lower.sorting import least

_FLOATS_IN_A_LINE = 16
_SHORTEST_SHARED = 1_024
"""A shorter vector is left to one thread."""


def lower(timestep: ir.Timestep) -> ir.Timestep:
    lowering = _Lowering(timestep)
    lowering.write(timestep.statements)
    nests = lowering.loops.statements
    return timestep.with_statements(with_barriers(nests) if timestep.packing.parts > 1 else nests)


class _Lowering:
    def __init__(self, timestep: ir.Timestep) -> None:
        self.loops, self.packing = Loops(timestep.packing), timestep.packing
        self.along = vector_axes(timestep)
        self.checks = 0
        self.memory: dict[Node, Node] = {}
        """The buffer that holds each computed node."""
        self.lengths: dict[Node, Node] = {}
        """The buffer that holds the length of each list of places."""
        self.args: dict[Node, list[View]] = {}
        """Each computed node's arguments, as formulas over buffers."""
        for statement in ir.walk(timestep.statements):
            if isinstance(statement, ir.Compute):
                self._reserve(statement)
        self.over_buffers = rewritten(timestep.roots, self._from_memory)

    def _reserve(self, compute: ir.Compute) -> None:
        node, name = compute.node, str(len(self.memory))
        if compute.overwrites:
            self.memory[node] = self.memory.get(compute.overwrites, compute.overwrites)
            return
        bounds = bounds_of(node.whole) if node.dtype.is_integer else None
        if node.op == "nonzero":
            most = node.shape[0] if node.shape else 1
            length = Buffer(Role.TEMPORARY, f"{name}.length", (), DType.INT64, Bounds(0, most))
            self.lengths[node], bounds = load(length), Bounds(0, most - 1)
        along = None if node.op in REDUCTIONS else self.along[node]
        self.memory[node] = load(
            Buffer(Role.TEMPORARY, name, node.shape, node.dtype, bounds, along)
        )

    def _from_memory(self, node: Node, args: list[View]) -> View | None:
        if ir.is_updated(node):
            return ir.as_before(node).whole
        if ring := Ring.of(node):
            return histories.by_lag(ring)
        if node.op == "gather" and (ring := Ring.of(node.args[0].node)):
            args = [ring.values.whole, histories.slot_of(ring, args[1]), args[2]]
        if node not in self.memory:
            return rebuilt(node, args)
        self.args[node] = args if node.op in STORED else [rebuilt(node, args)]
        return self.memory[node].whole

    def write(self, statements: Iterable[ir.Statement]) -> None:
        loops = self.loops
        for statement in statements:
            match statement:
                case ir.Once(body):
                    with loops.when(apply("eq", ir.REPEATED, 0)):
                        self.write(body)
                case ir.Assign(targets, only=only):
                    shared = _is_long_vector(targets[0]) and not only
                    with loops.nest(_names(targets), shared):
                        self._assign(statement)
                case ir.Compute():
                    self._compute(statement)
                case ir.Update(pattern, targets, values, triggers):
                    found = [self._trigger(pattern, trigger) for trigger in triggers]
                    with loops.nest(_names(targets), shared=True):
                        new = list(map(self.over_buffers, values))
                        synapses.update(loops, pattern, targets, new, found)
                case ir.Push(ring, value):
                    with loops.nest(_names([ring.values])):
                        listed = self._places(statement.places)
                        histories.push(loops, ring, self.over_buffers(value), listed)
                case ir.Record(log, value):
                    with loops.nest(_names([log.values])):
                        if places := statement.places:
                            listed = self._places(places)
                            histories.log_events(loops, log, self.over_buffers(value), listed)
                        else:
                            histories.log_sample(loops, log, self.over_buffers(value))
                case ir.Apply(pending):
                    with loops.nest(f"what waits for {pending.weight.detail}"):
                        self._apply(pending)
                case ir.Assert(fails, message):
                    with loops.nest(message, shared=True), loops.when(self.over_buffers(fails)):
                        self._fail()

    def _listed(self, only: ir.Active | None) -> Places | None:
        return only and Places(only.axis, self.memory[only.places], self.lengths[only.places])

    def _places(self, nonzero: Node, along: Axis | None = None) -> Places:
        return Places(along or nonzero.axes[0], self.memory[nonzero], self.lengths[nonzero])

    def _trigger(self, pattern: Pattern, spikes: View) -> synapses.Trigger:
        listed = list_for(spikes, pattern)
        places = listed and self._places(listed.node, min(spikes.axes))
        return synapses.Trigger(spikes, self.over_buffers(spikes), places)

    def _assign(self, assign: ir.Assign) -> None:
        targets = [target.whole for target in assign.targets]
        values = list(map(self.over_buffers, assign.values))
        layout = self.packing.layout(assign.targets[0].detail)
        along = layout.strides.index(1) if layout.shape else 0
        loops, only = self.loops, self._listed(assign.only)
        if not (only and only.axis and only.axis.number == along):
            loops.copy(targets, values, assign.axes, along, only)
            return
        # A column costs a cache line for each element, so it pays only if there are few.
        with loops.when(apply("le", only.length.whole, only.axis.size // _FLOATS_IN_A_LINE)):
            for at in loops.places([only.axis, *(a for a in assign.axes if a != only.axis)], only):
                loops.add(ir.Store((targets[0].at(at),), (values[0].at(at),), ir.SCALAR))
        with loops.otherwise():
            loops.copy(targets, values, assign.axes, along)

    def _compute(self, compute: ir.Compute) -> None:
        loops, node = self.loops, compute.node
        title = f"{self.memory[node].detail} = {node.op} {list(node.shape)}"
        if node.op == "nonzero" and self.packing.parts > 1 and _is_long_vector(node):
            places, length = self.memory[node], self.lengths[node]
            indexed.shared_nonzero(loops, title, places, length, self.args[node][0])
            return
        is_elementwise = node.op not in STORED or node.op == "copy"
        with loops.nest(title, node.op == "deliver" or (is_elementwise and _is_long_vector(node))):
            self._write_loops_of(compute)

    def _write_loops_of(self, compute: ir.Compute) -> None:
        loops, node = self.loops, compute.node
        result, args, along = self.memory[node], self.args[node], self.along[node]
        if node.op in REDUCTIONS:
            reduction = ReductionLoops(loops, node, result, args, along, self._listed(compute.only))
            if compute.applies:
                with loops.when(_waits(compute.applies)):
                    loops.store(compute.applies.waits.whole, constant(0))
                    reduction.write(compute.applies)
                with loops.otherwise():
                    reduction.write()
            else:
                reduction.write()
        elif node.op == "assemble":
            indexed.assemble(loops, node, result, args, along)
        elif node.op == "scatter":
            if not compute.overwrites:
                loops.copy([result.whole], args[:1], result.axes, along)
            indexed.scatter(loops, node, result, args[1], args[2:], along)
        elif node.op == "deliver":
            trigger = self._trigger(node.detail, node.args[1])
            synapses.deliver(loops, node.detail, result, args[0], trigger)
        elif node.op == "scan":
            indexed.scan(loops, node, result, args[0])
        elif node.op == "least":
            least(loops, node, result, args[0])
        elif node.op == "nonzero":
            indexed.nonzero(loops, result, self.lengths[node], args[0])
        else:
            loops.copy([result.whole], args, node.axes, along)

    def _apply(self, pending: ir.Pending) -> None:
        weight = pending.weight
        with self.loops.when(_waits(pending)):
            self.loops.store(pending.waits.whole, constant(0))
            along = self.packing.along(weight.shape)
            self.loops.copy([weight.whole], [pending.applied(weight.whole)], weight.axes, along)

    def _fail(self) -> None:
        self.checks += 1
        number, step = (View(load(ir.FAILURE), (Index(place),)) for place in range(2))
        with self.loops.when(apply("eq", number, 0)):
            self.loops.store(number, constant(self.checks, DType.INT64))
            self.loops.store(step, ir.STEP)
        if self.loops.shared:  # No thread may run ahead and change what the test reads.
            self.loops.add(ir.Barrier())
        self.loops.add(ir.Return())


def _names(buffers: Iterable[Node]) -> str:
    return ", ".join(str(buffer.detail) for buffer in buffers)


def _is_long_vector(array: Node) -> bool:
    return len(array.shape) == 1 and array.shape[0] >= _SHORTEST_SHARED


def _waits(pending: ir.Pending) -> View:
    return apply("ne", pending.waits.whole, 0)
