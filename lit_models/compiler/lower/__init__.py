"""Turns statements on whole arrays into loops over vectors, still in the same form."""

from collections.abc import Iterable

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, apply, constant, load
from lit_models.compiler.ir.indices import Index
from lit_models.compiler.ir.operations import REDUCTIONS, STORED
from lit_models.compiler.ir.rewriting import rebuilt, rewritten
from lit_models.compiler.ir.vector_axes import vector_axes
from lit_models.compiler.lower import indexed
from lit_models.compiler.lower.loops import Loops, Places
from lit_models.compiler.lower.reductions import ReductionLoops
from lit_models.compiler.lower.sorting import least


def lower(timestep: ir.Timestep) -> ir.Timestep:
    lowering = _Lowering(timestep)
    lowering.write(timestep.statements)
    return timestep.with_statements(lowering.loops.statements)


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
        if node not in self.memory:
            return None
        self.args[node] = args if node.op in STORED else [rebuilt(node, args)]
        return self.memory[node].whole

    def write(self, statements: Iterable[ir.Statement]) -> None:
        loops = self.loops
        for statement in statements:
            match statement:
                case ir.Once(body):
                    with loops.when(apply("eq", ir.REPEATED, 0)):
                        self.write(body)
                case ir.Assign(targets):
                    with loops.nest(", ".join(str(target.detail) for target in targets)):
                        self._assign(statement)
                case ir.Compute(node):
                    with loops.nest(f"{self.memory[node].detail} = {node.op} {list(node.shape)}"):
                        self._compute(statement)
                case ir.Apply(pending):
                    with loops.nest(f"what waits for {pending.weight.detail}"):
                        self._apply(pending)
                case ir.Assert(fails, message):
                    with loops.nest(message), loops.when(self.over_buffers(fails)):
                        self._fail()

    def _listed(self, only: ir.Active | None) -> Places | None:
        return only and Places(only.axis, self.memory[only.places], self.lengths[only.places])

    def _assign(self, assign: ir.Assign) -> None:
        targets = [target.whole for target in assign.targets]
        values = list(map(self.over_buffers, assign.values))
        layout = self.packing.layout(assign.targets[0].detail)
        along = layout.strides.index(1) if layout.shape else 0
        self.loops.copy(targets, values, assign.axes, along, self._listed(assign.only))

    def _compute(self, compute: ir.Compute) -> None:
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
        self.loops.add(ir.Return())


def _waits(pending: ir.Pending) -> View:
    return apply("ne", pending.waits.whole, 0)
