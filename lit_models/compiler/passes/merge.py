"""Joins the assignments to weights and state that have one shape.

A weight, its trace and its decay then cost one pass over memory between them.
"""

from lit_models.compiler.ir.buffers import Role
from lit_models.compiler.ir.formulas import ancestry
from lit_models.compiler.ir.statements import Assign, Statement, Timestep, is_updated


def merge(timestep: Timestep) -> Timestep:
    others: list[Statement] = []
    groups: dict[tuple, Assign] = {}
    for statement in timestep.statements:
        if not isinstance(statement, Assign) or statement.targets[0].detail.role is Role.OUTPUT:
            others.append(statement)
            continue
        is_late = any(map(is_updated, ancestry(value.node for value in statement.values)))
        key = statement.axes, statement.only, is_late
        earlier = groups.get(key, Assign((), ()))
        targets, values = earlier.targets + statement.targets, earlier.values + statement.values
        groups[key] = Assign(targets, values, only=statement.only)
    return timestep.with_statements([*others, *groups.values()])
