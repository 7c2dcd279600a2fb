"""Checks that a timestep is well formed: its types, its indices, and the order of its statements.

Native code checks no address, so a mistake in a pass would otherwise corrupt memory.
"""

from collections.abc import Iterable, Sequence

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.bounds import bounds_of
from lit_models.compiler.ir.buffers import DType, Role
from lit_models.compiler.ir.formulas import Node, View, ancestry, result_type
from lit_models.compiler.ir.indices import LANE, Axis, Index, axes_of
from lit_models.compiler.ir.operations import ELEMENTWISE, LEAVES, REDUCTIONS, STORED

_WRITABLE = {Role.WEIGHT, Role.STATE, Role.OUTPUT, Role.PENDING, Role.FAILURE, Role.TEMPORARY}
_WRITABLE |= {Role.HISTORY, Role.EVENTS, Role.LOG}


class Malformed(Exception):
    """The compiler has made a mistake."""


def verify(timestep: ir.Timestep) -> None:
    lowered = any(isinstance(statement, ir.Nest) for statement in ir.walk(timestep.statements))
    for node in ancestry(timestep.roots):
        _check_types(node)
        if not lowered:
            _check_arguments(node)
    if lowered:
        _check_loops(timestep.statements, set())
        return
    for statement in ir.walk(timestep.statements):
        if isinstance(statement, ir.Assign):
            _check_writes([target.whole for target in statement.targets], statement.values)
            _require(len({target.shape for target in statement.targets}) == 1, "shapes differ")
            for value in statement.values:
                _check_view(value, statement.axes)
        elif isinstance(statement, ir.Update):
            _check_writes([target.whole for target in statement.targets], statement.values)
            for value in *statement.values, *statement.triggers:
                _check_view(value, statement.pattern.axes)
        elif isinstance(statement, ir.Push):
            _check_view(statement.value, axes_of(statement.ring.values.shape[1:]))
        elif isinstance(statement, ir.Record):
            _check_view(statement.value, axes_of(statement.shape))
        elif isinstance(statement, ir.Assert):
            _check_test(statement.fails)
            _check_view(statement.fails, ())
    if timestep.ordered:
        _Memory().run(timestep.statements)


def _require(condition: object, mistake: str) -> None:
    if not condition:
        raise Malformed(mistake)


def _check_types(node: Node) -> None:
    types = [argument.dtype for argument in node.args]
    mistake = f"{node.op} of {[dtype.value for dtype in types]} gives {node.dtype.value}"
    if node.op in ELEMENTWISE:
        signature = ELEMENTWISE[node.op]
        _require(len(types) == signature.arguments, mistake)
        _require(node.op != "where" or types.pop(0) is DType.BOOL, mistake)
        _require(len(set(types)) == 1 and types[0] in signature.takes, mistake)
        _require(node.op == "cast" or node.dtype is result_type(node.op, node.args), mistake)
    elif node.op in ("gather", "scatter"):
        values = 1 if node.op == "gather" else 2
        _require(set(types[:values]) == {node.dtype}, mistake)
        _require(all(dtype.is_integer for dtype in types[values:]), mistake)
    elif node.op == "deliver":
        _require(types[0] is node.dtype, mistake)
    elif node.op in STORED - {"nonzero"}:
        _require(set(types) == {node.dtype}, mistake)
        _require(node.op == "assemble" or node.dtype is not DType.BOOL, mistake)
        _require(node.op not in REDUCTIONS or len(types) <= 1 + (node.op == "sum"), mistake)
    else:
        _require(node.op in (*LEAVES, "nonzero"), f"{node.op} is no operation")


def _check_arguments(node: Node) -> None:
    for k, argument in enumerate(node.args):
        _check_view(argument, node.axes_of_argument(k))
    if node.op == "assemble":
        for piece in node.detail:
            _check_view(View(node, piece.indices), piece.axes)
    elif node.op == "gather":
        _check_computed_indices(node.args[1:], node.args[0].node.shape)
    elif node.op == "scatter":
        _check_computed_indices(node.args[2:], node.shape)


def _check_view(view: View, axes: Iterable[Axis], lanes: int = 1) -> None:
    _require(view.axes <= set(axes), f"{view.op} is read along an axis that is not there")
    _require(len(view.indices) == len(view.node.shape), f"{view.op} has the wrong rank")
    for index, size in zip(view.indices, view.node.shape, strict=True):
        low, high = index.bounds(lanes)
        _require(low >= 0 and high < size, f"{view.op} of size {size} is read at {low} to {high}")


def _check_computed_indices(indices: Sequence[View], shape: Sequence[int]) -> None:
    _require(len(indices) == len(shape), "there is not one index for each axis")
    for index, size in zip(indices, shape, strict=True):
        low, high = bounds_of(index)
        _require(low >= 0 and high < size, f"an index below {size} may be {low} to {high}")


def _check_test(test: View) -> None:
    _require(test.dtype is DType.BOOL, f"a test has the type {test.dtype.value}")


def _check_writes(targets: Sequence[View], values: Sequence[View]) -> None:
    for target, value in zip(targets, values, strict=True):
        buffer = target.node.detail
        _require(target.op == "buffer" and buffer.role in _WRITABLE, f"{buffer} is written")
        _require(target.dtype is value.dtype, f"{buffer} is given a {value.dtype.value}")


class _Memory:
    """Follows what is in memory while ordered statements on whole arrays run."""

    def __init__(self) -> None:
        self._computed: set[Node] = set()
        self._overwritten: set[Node] = set()
        self._due: set[Node] = set()
        """What any of the statements overwrites."""
        self._lasting: set[Node] = set()
        """What later timesteps count on, since they do not compute it again."""

    def run(self, statements: Iterable[ir.Statement]) -> None:
        statements = list(ir.walk(statements))
        self._due = {array for statement in statements for array in ir.writes(statement)}
        for statement in statements:
            if isinstance(statement, ir.Compute):
                self._compute(statement)
            elif isinstance(statement, ir.Assign):
                in_step = {target.whole for target in statement.targets}
                self._read(ir.reads(statement), set(statement.targets), in_step)
                self._overwritten |= {*statement.targets, *filter(None, [statement.defers])}
            elif isinstance(statement, ir.Update | ir.Push):
                written = set(ir.writes(statement))
                self._read(ir.reads(statement), written, _own_elements(statement))
                self._overwritten |= written
            elif isinstance(statement, ir.Once):
                roots = (view.node for inner in statement.body for view in ir.reads(inner))
                self._lasting.update(ancestry(roots))
            else:
                self._read(ir.reads(statement), set(), set())
        changing = {x for x in self._lasting if x.op == "buffer" and not x.detail.role.is_lasting}
        _require(not changing | self._lasting & self._overwritten, "what is computed once changes")

    def _compute(self, statement: ir.Compute) -> None:
        node, old = statement.node, statement.overwrites
        self._read(ir.reads(statement)[1:], set(), set())
        if old:
            _require(
                node.op == "scatter" and node.args[0] == old.whole, "the wrong array is reused"
            )
            self._read(node.args[:1], set(), set())
            self._overwritten.add(old)
        self._read(node.args[bool(old) :], set(), set())
        self._check_source(node)
        self._computed.add(node)

    def _read(self, views: Iterable[View], written: set[Node], in_step: set[View]) -> None:
        """What is `written` meanwhile may be read only `in_step`, at the element being written."""
        waiting, seen = list(views), set()
        while waiting:
            if (view := waiting.pop()) in seen:
                continue
            seen.add(view)
            if ir.is_updated(view.node):
                is_early = ir.as_before(view.node) in self._due - self._overwritten
                _require(not is_early, f"{view.node.detail} is read before it is written")
            elif view.op == "buffer" or view.node in self._computed:
                stale = view.node in self._overwritten
                stale |= view.node in written and view not in in_step
                name = view.node.detail if view.op == "buffer" else view.op
                _require(not stale, f"{name} is read after it was overwritten")
            else:
                _require(view.op not in STORED, f"{view.op} is read before it is computed")
                self._check_source(view.node)
                waiting += view.operands

    def _check_source(self, node: Node) -> None:
        if node.op == "gather":
            source = node.args[0].node
            _require(source.op == "buffer" or source in self._computed, "a formula is indexed")


def _own_elements(statement: ir.Update | ir.Push) -> set[View]:
    """The elements that it may read while it writes them."""
    if isinstance(statement, ir.Push):
        return set()
    return {View(target, (Index.along(statement.pattern.axes[1]),)) for target in statement.targets}


def _check_loops(statements: Iterable[ir.Statement], bound: set[Axis | Node]) -> None:
    """`bound` has the axes and the variables that the statements may use."""
    for statement in statements:
        _require(isinstance(statement, ir.LoopStatement), "a statement was not lowered")
        lanes = getattr(statement, "lanes", ir.SCALAR)
        axes = {x for x in bound if isinstance(x, Axis)} | ({LANE} if lanes.width > 1 else set())
        views = [*ir.reads(statement), *getattr(statement, "targets", ())]
        for leaf in _leaves(views):
            _require(leaf.op != "variable" or leaf.node in bound, "a variable is read unset")
            _check_view(leaf, axes, lanes.used)
        match statement:
            case ir.Nest(body=body):
                _check_loops(body, set())
            case ir.Loop(axis, count, body, start):
                _require(not start or bounds_of(start).low >= 0, "a loop may start below zero")
                _require(bounds_of(count).high <= axis.size, "a loop may run past its axis")
                _check_loops(body, bound | {axis})
            case ir.If(test, body, otherwise):
                _check_test(test)
                _check_loops(body, set(bound))
                _check_loops(otherwise, set(bound))
            case ir.Let(axis, value):
                _check_computed_indices([value], [axis.size])
                bound.add(axis)
            case ir.Set(variable, value) | ir.Combine(variable, _, (value, *_)):
                _require(variable.dtype is value.dtype, "a variable changes its type")
                bound.add(variable)
            case ir.Store(targets, values):
                _check_writes(targets, values)
            case ir.Append(test=test):
                _check_test(test)


def _leaves(views: Iterable[View]) -> list[View]:
    waiting, seen = list(views), set()
    while waiting:
        if (view := waiting.pop()) not in seen:
            seen.add(view)
            _require(view.op == "copy" or view.op not in STORED, f"{view.op} was not lowered")
            if view.op == "gather":
                _check_computed_indices(view.operands[1:], view.node.args[0].node.shape)
            waiting += view.operands
    return [view for view in seen if view.op in LEAVES]
