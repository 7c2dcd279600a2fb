"""Lets synapses and outputs read the neurons' new state from where it has been stored.

Otherwise each such value would need a temporary array, and a pass over the neurons of its own.
"""

from dataclasses import replace

from lit_models.compiler.ir.buffers import Role
from lit_models.compiler.ir.formulas import Node, View, ancestry, load
from lit_models.compiler.ir.operations import ELEMENTWISE, STORED
from lit_models.compiler.ir.statements import Assert, Assign, Statement, Timestep, reads, writes


def read_back(timestep: Timestep) -> Timestep:
    if not timestep.patterns:  # A dense network's time goes into its matrices.
        return timestep
    on_synapses = {array for pattern in timestep.patterns for array in pattern.arrays}
    early = [s for s in timestep.statements if _is_on_neurons(s, on_synapses)]
    assigned = {
        target: value
        for statement in early
        if isinstance(statement, Assign)
        for target, value in zip(statement.targets, statement.values, strict=True)
    }
    stored = {
        value.node: load(replace(target.detail, updated=True)).whole
        for target, value in assigned.items()
        if target.detail.role is Role.STATE and _is_formula_for(value, target)
    }
    computed = {x for x in ancestry(timestep.with_statements(early).roots) if x.op in STORED}

    def rewrite(node: Node, args: list[View]) -> View | None:
        return node.whole if node in computed else stored.get(node)

    late = {
        statement: timestep.with_statements([statement]).rewritten(rewrite).statements[0]
        for statement in timestep.statements
        if statement not in early
    }
    # One that needs any old content goes before the neurons, and so do all that meet its targets.
    old = set(assigned)
    while needy := [s for s, new in late.items() if not old.isdisjoint(_touched(new, computed))]:
        for statement in needy:
            del late[statement]
            old.update(writes(statement) if isinstance(statement, Assign) else ())
        old.update(*(p.arrays for p in timestep.patterns if not old.isdisjoint(p.arrays)))
    return timestep.with_statements(late.get(s, s) for s in timestep.statements)


def _is_on_neurons(statement: Statement, on_synapses: set[Node]) -> bool:
    if not isinstance(statement, Assign):
        return isinstance(statement, Assert)
    target = statement.targets[0]
    is_matrix = target.detail.role is Role.WEIGHT and len(target.shape) > 1
    return not (target in on_synapses or is_matrix or target.detail.role is Role.OUTPUT)


def _is_formula_for(value: View, target: Node) -> bool:
    is_whole = value == value.node.whole and value.node.shape == target.shape
    return is_whole and value.op in ELEMENTWISE


def _touched(statement: Statement, computed: set[Node]) -> set[Node]:
    """What it writes, and all that it reads beyond what has been `computed`."""
    waiting, seen = [view.node for view in reads(statement)], set(computed)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [argument.node for argument in node.args]
    return seen | {*writes(statement)}
