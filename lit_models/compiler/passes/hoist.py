"""Moves what depends only on unchanged weights to the front, where it is computed once."""

from lit_models.compiler.ir.formulas import Node, ancestry
from lit_models.compiler.ir.statements import Compute, Once, Statement, Timestep, writes


def hoist(timestep: Timestep) -> Timestep:
    steady = steady_nodes(timestep)

    def is_steady(statement: Statement) -> bool:
        return isinstance(statement, Compute) and statement.node in steady

    first = tuple(filter(is_steady, timestep.statements))
    rest = [statement for statement in timestep.statements if not is_steady(statement)]
    return timestep.with_statements([Once(first), *rest]) if first else timestep


def steady_nodes(timestep: Timestep) -> set[Node]:
    """The nodes that keep their values for as long as this kind of timestep repeats."""
    changing = {array for statement in timestep.statements for array in writes(statement)}
    steady: set[Node] = set()
    for node in ancestry(timestep.roots):
        lasts = node.op != "buffer" or node.detail.role.is_lasting
        if lasts and node not in changing and all(a.node in steady for a in node.args):
            steady.add(node)
    return steady
