"""Puts the statements in an order in which each finds what it reads, and nothing overwritten."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from graphlib import TopologicalSorter

from lit_models.compiler.ir.formulas import Node, ancestry
from lit_models.compiler.ir.statements import (
    Assert,
    Compute,
    Statement,
    Timestep,
    as_before,
    is_updated,
    reads,
    walk,
    writes,
)


def order(timestep: Timestep) -> Timestep:
    statements = timestep.statements
    sorter = TopologicalSorter(_needs(statements, loaded_by(timestep)))
    sorter.prepare()
    ready: list[tuple[bool, int]] = []
    ordered = []
    while sorter.is_active():
        for number in sorter.get_ready():
            # A product over a matrix goes late, so the one before is updated while it is cached.
            statement = statements[number]
            is_large = isinstance(statement, Compute) and len(statement.node.axes) > 1
            heapq.heappush(ready, (is_large, number))
        sorter.done(number := heapq.heappop(ready)[1])
        ordered.append(statements[number])
    return replace(timestep, statements=tuple(ordered), ordered=True)


def loaded_by(timestep: Timestep) -> dict[Statement, set[Node]]:
    """The buffers and the computed nodes that each statement takes from memory."""
    statements = list(walk(timestep.statements))
    computed = {s.node for s in statements if isinstance(s, Compute)}
    below: dict[Node, set[Node]] = {}

    def loaded(node: Node) -> set[Node]:
        return {node} if node in computed or node.op == "buffer" else below[node]

    for node in ancestry(timestep.roots):
        below[node] = set().union(*(loaded(argument.node) for argument in node.args))
    found = {s: set().union(*(loaded(view.node) for view in reads(s))) for s in statements}
    for statement in statements:
        if isinstance(statement, Compute):
            found[statement] = found[statement] - {statement.node} | below[statement.node]
    return found


def _needs(
    statements: Sequence[Statement], loaded: dict[Statement, set[Node]]
) -> dict[int, set[int]]:
    """What each statement waits for: its arguments, and all other readers of what it overwrites."""
    makers = {s.node: k for k, s in enumerate(statements) if isinstance(s, Compute)}
    writers = {array: k for k, s in enumerate(statements) for array in writes(s)}
    checks = [k for k, s in enumerate(statements) if isinstance(s, Assert)]
    readers = defaultdict(set)
    for number, statement in enumerate(statements):
        for node in loaded[statement]:
            readers[node].add(number)

    needs = {}
    for number, statement in enumerate(statements):
        needs[number] = {makers[node] for node in loaded[statement] if node in makers}
        updated = map(as_before, filter(is_updated, loaded[statement]))
        needs[number].update(writers[state] for state in updated if state in writers)
        needs[number].update(*(readers[array] for array in writes(statement)))
        if writes(statement) and not isinstance(statement, Compute):
            needs[number].update(checks)  # A timestep that fails changes no weight.
        needs[number].discard(number)
    return needs
