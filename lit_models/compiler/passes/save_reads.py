"""Makes the assignments fit to run one after another.

Each reads a copy of whatever an earlier one, or the assignment itself, may have overwritten.
"""

from dataclasses import replace
from functools import cache

from lit_models.compiler.ir.buffers import Role
from lit_models.compiler.ir.formulas import Node, View, apply, define
from lit_models.compiler.ir.operations import STORED
from lit_models.compiler.ir.statements import Assign, Push, Statement, Timestep, is_updated


def save_reads(timestep: Timestep) -> Timestep:
    statements: list[Statement] = [
        _pushing_a_copy(s) if isinstance(s, Push) else s
        for s in timestep.statements
        if not isinstance(s, Assign)
    ]
    written: set[Node] = set()
    for assign in sorted((s for s in timestep.statements if isinstance(s, Assign)), key=_turn):
        written.update(assign.targets)
        statements.append(_with_copies(assign, written))
    return timestep.with_statements(statements)


def _pushing_a_copy(push: Push) -> Push:
    """Its value may come from a history, and the histories move on one after another."""
    is_safe = is_updated(push.value.node) or push.value.op in STORED
    return push if is_safe else replace(push, value=apply("copy", push.value))


def _turn(assign: Assign) -> tuple[bool, int, bool]:
    """Outputs go first, and then matrices, since those are often made of the vectors."""
    return assign.targets[0].detail.role is not Role.OUTPUT, -len(assign.axes), not assign.only


def _with_copies(assign: Assign, written: set[Node]) -> Assign:
    in_step, loop = {target.whole for target in assign.targets}, set(assign.axes)

    @cache
    def saved(view: View) -> View:
        source = view.node.args[0].node if view.op == "gather" else view.node
        if source in written and view not in in_step:
            return apply("copy", view)
        if view.op in STORED or view.axes != loop:  # `keep` has it computed beforehand.
            return view
        array = view.operands[: view.op == "gather"]  # That is in memory beforehand, too.
        operands = [*array, *map(saved, view.operands[len(array) :])]
        return view if operands == view.operands else define(view.op, view.dtype, operands)

    return replace(assign, values=tuple(map(saved, assign.values)))
