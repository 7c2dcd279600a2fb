"""Decides which values are kept in memory. The others are computed in the loop that needs them."""

from collections import defaultdict
from collections.abc import Iterable

from lit_models.compiler.ir.formulas import Node, View, ancestry
from lit_models.compiler.ir.indices import Axis
from lit_models.compiler.ir.operations import STORED, cost_of
from lit_models.compiler.ir.statements import Assert, Assign, Compute, Timestep
from lit_models.compiler.passes.hoist import steady_nodes

_MOST_RECOMPUTED, _MOST_IN_ONE_LOOP = 10, 120


def keep(timestep: Timestep) -> Timestep:
    computes = {s.node: s for s in timestep.statements if isinstance(s, Compute)}
    others = [s for s in timestep.statements if not isinstance(s, Compute)]
    roots = timestep.with_statements([*others, *computes.values()]).roots
    nodes, steady = ancestry(roots), steady_nodes(timestep)
    kept = {node for node in nodes if node.op in STORED or node in computes}

    def keep_if_repeated(view: View, loop: Iterable[Axis]) -> None:
        if view.axes != set(loop) and view.node.args:
            kept.add(view.node)

    for node in nodes:
        for place, argument in enumerate(node.args):
            keep_if_repeated(argument, node.axes_of_argument(place))
        if node.op == "gather" and node.args[0].op != "buffer":
            kept.add(node.args[0].node)
    users: dict[Node, set[object]] = defaultdict(set)
    for number, statement in enumerate(others):
        if isinstance(statement, Assert):
            users[statement.fails.node].add(number)
        elif isinstance(statement, Assign):
            for value in statement.values:
                keep_if_repeated(value, statement.axes)
                users[value.node].add(number)

    cost = _cut_long_formulas(nodes, kept)
    for node in reversed(nodes):
        # Computing a matrix again is usually cheaper than storing it.
        cheap = cost[node] <= _MOST_RECOMPUTED
        shared = len(users[node]) > 1 and not (cheap and len(node.shape) > 1)
        if node.args and (shared or (node in steady and not cheap and users[node] - steady)):
            kept.add(node)
        for argument in node.args:
            users[argument.node] |= {node} if node in kept else users[node]
    _cut_long_formulas(nodes, kept)
    stored = [computes.get(node) or Compute(node) for node in nodes if node in kept]
    return timestep.with_statements([*stored, *others])


def _cut_long_formulas(nodes: list[Node], kept: set[Node]) -> dict[Node, int]:
    """Add each node that ends too long a formula to `kept`. Returns what each formula costs."""
    parts: dict[Node, set[Node]] = {}
    for node in nodes:
        inlined = (a.node for a in node.args if a.node not in kept and a.op != "buffer")
        parts[node] = {node}.union(*(parts[argument] for argument in inlined))
        if len(parts[node]) > _MOST_IN_ONE_LOOP:
            kept.add(node)
    return {node: sum(cost_of(part.op) for part in parts[node]) for node in nodes}
