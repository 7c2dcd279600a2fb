"""Decides which values are kept in memory. The others are computed in the loop that needs them."""

from collections import defaultdict
from collections.abc import Iterable

from lit_models.compiler.ir.formulas import Node, View, ancestry
from lit_models.compiler.ir.indices import Axis, axes_of
from lit_models.compiler.ir.operations import STORED, cost_of
from lit_models.compiler.ir.statements import Assert, Assign, Compute, Record, Statement, Timestep
from lit_models.compiler.passes.hoist import steady_nodes

_MOST_RECOMPUTED, _MOST_IN_ONE_LOOP = 10, 120


def keep(timestep: Timestep) -> Timestep:
    computes = {s.node: s for s in timestep.statements if isinstance(s, Compute)}
    others = [s for s in timestep.statements if not isinstance(s, Compute)]
    roots = timestep.with_statements([*others, *computes.values()]).roots
    every, steady = ancestry(roots), steady_nodes(timestep)
    kept = {node for node in every if node.op in STORED or node in computes}
    kept |= {x.args[0].node for x in every if x.op == "gather" and x.args[0].op != "buffer"}
    formulas = [(k, *pair) for k, statement in enumerate(others) for pair in _formulas(statement)]
    nodes = _whole_arrays(every, kept | {value.node for _, value, _ in formulas})

    def keep_if_repeated(view: View, loop: Iterable[Axis]) -> None:
        if view.axes != set(loop) and view.node.args:
            kept.add(view.node)

    for node in nodes:
        for place, argument in enumerate(_looped(node)):
            keep_if_repeated(argument, node.axes_of_argument(place))
    users: dict[Node, set[object]] = defaultdict(set)
    for number, value, loop in formulas:
        keep_if_repeated(value, loop)
        users[value.node].add(number)

    cost = _cut_long_formulas(nodes, kept)
    for node in reversed(nodes):
        # Computing a matrix again is usually cheaper than storing it.
        cheap = cost[node] <= _MOST_RECOMPUTED
        shared = len(users[node]) > 1 and not (cheap and len(node.shape) > 1)
        if node.args and (shared or (node in steady and not cheap and users[node] - steady)):
            kept.add(node)
        for argument in _looped(node):
            users[argument.node] |= {node} if node in kept else users[node]
    _cut_long_formulas(nodes, kept)
    stored = [computes.get(node) or Compute(node) for node in every if node in kept]
    return timestep.with_statements([*stored, *others])


def _formulas(statement: Statement) -> list[tuple[View, tuple[Axis, ...]]]:
    """What it computes for every element, each with the axes of its loop."""
    if isinstance(statement, Assign):
        return [(value, statement.axes) for value in statement.values]
    if isinstance(statement, Record) and not statement.places:
        return [(statement.value, axes_of(statement.shape))]
    return [(statement.fails, ())] if isinstance(statement, Assert) else []


def _looped(node: Node) -> tuple[View, ...]:
    """The arguments that it reads in full. A few events are no reason to keep a whole array."""
    return () if node.op == "deliver" else node.args


def _whole_arrays(nodes: list[Node], roots: set[Node]) -> list[Node]:
    """Those of the nodes of which every element is computed."""
    needed = set(roots)
    for node in reversed(nodes):
        if node in needed:
            needed.update(argument.node for argument in _looped(node))
    return [node for node in nodes if node in needed]


def _cut_long_formulas(nodes: list[Node], kept: set[Node]) -> dict[Node, int]:
    """Add each node that ends too long a formula to `kept`. Returns what each formula costs."""
    parts: dict[Node, set[Node]] = {}
    for node in nodes:
        inlined = (a.node for a in _looped(node) if a.node not in kept and a.op != "buffer")
        parts[node] = {node}.union(*(parts[argument] for argument in inlined))
        if len(parts[node]) > _MOST_IN_ONE_LOOP:
            kept.add(node)
    return {node: sum(cost_of(part.op) for part in parts[node]) for node in nodes}
