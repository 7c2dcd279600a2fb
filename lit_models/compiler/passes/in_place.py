"""Lets an indexed write change its array where that lies, so a ring buffer costs only one slot."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from lit_models.compiler.ir.buffers import Role
from lit_models.compiler.ir.formulas import Node, View, ancestry, apply
from lit_models.compiler.ir.statements import (
    Assign,
    Compute,
    Statement,
    Timestep,
    as_before,
    is_updated,
)


def in_place(timestep: Timestep) -> Timestep:
    nodes, roots = ancestry(timestep.roots), set(timestep.roots)
    readers: dict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        for argument in node.args:
            readers[argument.node].append(node)

    # Each write that is made in place, with the other readers of its array, which must go first.
    after: dict[Node, list[Node]] = {}
    for write in filter(_starts_from_a_whole_array, nodes):
        if (base := _base(write)).op == "scatter" and len(readers[base]) == 1 and base not in roots:
            after[write] = []
    updated: set[Node] = set()
    read_back = set(map(as_before, filter(is_updated, nodes)))
    for state, value in _assignments_to_state(timestep):
        chain = {x: [r for r in readers[_base(x)] if r is not x] for x in _writes_to(state, value)}
        if (
            chain
            and state not in read_back
            and not any(_waits_for_itself(write, after | chain) for write in chain)
        ):
            after |= chain
            updated.add(state)

    reused = {_base(write) for write in after}
    computes = {s.node: s for s in timestep.statements if isinstance(s, Compute)}
    for write, earlier in after.items():
        computes = {reader: Compute(reader) for reader in earlier} | computes
        computes[write] = Compute(write, overwrites=_base(write))
    rest = [_without(s, updated, reused) for s in timestep.statements if not isinstance(s, Compute)]
    return timestep.with_statements([*computes.values(), *filter(None, rest)])


def _base(write: Node) -> Node:
    return write.args[0].node


def _starts_from_a_whole_array(node: Node) -> bool:
    if node.op != "scatter" or _base(node).shape != node.shape:
        return False
    base, *others = node.args
    return base == base.node.whole and all(other.node is not base.node for other in others)


def _assignments_to_state(timestep: Timestep) -> Iterator[tuple[Node, View]]:
    for statement in timestep.statements:
        if isinstance(statement, Assign):
            pairs = zip(statement.targets, statement.values, strict=True)
            yield from (pair for pair in pairs if pair[0].detail.role is Role.STATE)


def _writes_to(state: Node, value: View) -> list[Node]:
    """The indexed writes that turn a state into this value, if nothing else does."""
    writes, current = [], value.node
    while _starts_from_a_whole_array(current):
        writes.append(current)
        current = _base(current)
    return writes if current is state and value == value.node.whole else []


def _waits_for_itself(write: Node, after: Mapping[Node, list[Node]]) -> bool:
    """Whether something that must go before this write needs its result."""
    waiting, seen = list(after[write]), set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [*(argument.node for argument in node.args), *after.get(node, ())]
    return write in seen


def _without(statement: Statement, updated: set[Node], reused: set[Node]) -> Statement | None:
    """The statement without its `updated` targets, and with copies of what has been `reused`."""
    if not isinstance(statement, Assign):
        return statement
    pairs = [
        (target, apply("copy", value) if value.node in reused else value)
        for target, value in zip(statement.targets, statement.values, strict=True)
        if target not in updated
    ]
    if not pairs:
        return None
    targets, values = zip(*pairs, strict=True)
    return replace(statement, targets=targets, values=values)
