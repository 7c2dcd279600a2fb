"""Finds the rows of a matrix that a timestep can skip, because a spike is missing."""

from collections.abc import Iterable
from dataclasses import replace

from lit_models.compiler.ir.arrays import count, nonzero
from lit_models.compiler.ir.buffers import DType, Role
from lit_models.compiler.ir.formulas import Node, View, ancestry
from lit_models.compiler.ir.indices import Axis
from lit_models.compiler.ir.statements import Active, Assign, Compute, Statement, Timestep
from lit_models.compiler.ir.vector_axes import vector_axes

_SHORTEST_ROW, _LONG_ROW, _LARGE_MATRIX = 16, 512, 2**17
_ZERO_WITH_FIRST = {"neg", "abs", "copy", "cast", "div", "sqrt", "tanh"}
_PRODUCTS, _SUMS = ("mul", "and"), ("add", "sub")


def skip_zeros(timestep: Timestep) -> Timestep:
    sparsity, packing = Sparsity(timestep), timestep.packing
    statements: list[Statement] = []
    for statement in timestep.statements:
        if isinstance(statement, Assign) and statement.change:
            along = packing.along(statement.targets[0].shape)
            if rows := {axis for axis in statement.axes if axis.number != along}:
                only = sparsity.active([statement.change], statement.axes, rows)
                if len(statement.targets) == 1 and count(statement.axes) >= _LARGE_MATRIX:
                    only = only or sparsity.across(statement.change, statement.axes[along])
                statement = replace(statement, only=only)
        statements.append(statement)
    for node, along in vector_axes(timestep).items():
        rows = {axis for axis in node.inner_axes if axis.number != along}
        if node.op == "sum" and (only := sparsity.active(node.args, node.axes, rows)):
            statements.append(Compute(node, only))
    return timestep.with_statements(statements)


class Sparsity:
    """Knows which of a timestep's values are often zero: tests, and what is made of them."""

    def __init__(self, timestep: Timestep) -> None:
        assignments = [s for s in timestep.statements if isinstance(s, Assign)]
        state = {s.targets[0]: s.values[0].node for s in assignments if _is_state(s.targets[0])}
        changes = [s.change.node for s in assignments if s.change]
        self._core = ancestry([*state.values(), *changes])
        nodes = ancestry([*self._core, *timestep.roots])
        carried = set(filter(_is_state, [*nodes, *state]))
        while True:  # State is often zero if it would stay so.
            self._often_zero = set(carried)
            self._often_zero.update(filter(self._is_often_zero, nodes))
            dense = {x for x in carried if state.get(x, x) not in self._often_zero}
            if not dense:
                break
            carried -= dense

    def spiking(self) -> frozenset[int]:
        """The sizes of the vectors that are often zero, and that a matrix is multiplied by."""
        products = [x for x in self._core if x.op == "sum" and len(x.axes) > 1]
        factors = [factor for x in products for term in x.args for factor in factors_of(term)]
        spikes = [f.axes for f in factors if f.node in self._often_zero and len(f.axes) == 1]
        return frozenset(axis.size for axes in spikes for axis in axes)

    def active(self, terms: Iterable[View], axes: Iterable[Axis], rows: set[Axis]) -> Active | None:
        """Along which of `rows`, and where, a loop that adds the product of `terms` has work."""
        size = count(list(axes))
        factors = [factor for term in terms for factor in factors_of(term)]
        factors = [f for f in factors if len(f.axes) <= 1 and f.axes <= rows and f.number is None]
        for factor in reversed(factors):
            if factor.node in self._often_zero and size // count(factor.axes) >= _SHORTEST_ROW:
                return Active(next(iter(factor.axes), None), nonzero(factor))
        for factor in factors:  # Testing costs little beside a long row.
            if factor.axes and size // count(factor.axes) >= _LONG_ROW:
                return Active(min(factor.axes), nonzero(factor))
        return None

    def across(self, change: View, axis: Axis) -> Active | None:
        """Where along the axis of its vectors a change has work, if spikes decide that."""
        spikes = (f for f in factors_of(change) if f.axes == {axis} and f.node in self._often_zero)
        return next((Active(axis, nonzero(factor)) for factor in spikes), None)

    def _is_often_zero(self, x: Node) -> bool:
        zero = [a.node in self._often_zero for a in x.args]
        naught = [a.number == 0 for a in x.args]
        match x.op:
            case "mul" | "and":
                return any(zero)
            case "add" | "sub" | "assemble" | "or":
                return all(zero)
            case "fma":
                return any(zero[:2]) and zero[2]
            case "max":
                return any(naught) or all(zero)
            case "where":
                return any(naught[1:]) or all(zero[1:])
        is_test = x.dtype is DType.BOOL and bool(x.args)
        return is_test or (x.op in _ZERO_WITH_FIRST and zero[0])


def _is_state(x: Node) -> bool:
    return x.op == "buffer" and x.detail.role is Role.STATE


def factors_of(x: View, depth: int = 6) -> list[View]:
    """What makes `x` zero by being zero, from the outside in."""
    if not depth or x.op not in {*_PRODUCTS, *_SUMS, "fma", *_ZERO_WITH_FIRST}:
        return [x]
    if x.op == "cast":  # It stands for its operand, and is more often in memory than that.
        return [x, *factors_of(x.operands[0], depth)[1:]]
    first, *others = (factors_of(operand, depth - 1) for operand in x.operands)
    if x.op in (*_PRODUCTS, "fma"):
        first += others.pop(0)
    if x.op in (*_SUMS, "fma"):
        first = [factor for factor in first if factor in others[0]]
    return [x, *first]
