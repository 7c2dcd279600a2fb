"""Orders a graph into loops, and decides what is kept in memory between them."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from lit_models.compiler.deferring import Deferred
from lit_models.compiler.functions import COSTLY
from lit_models.compiler.graph import (
    REDUCTIONS,
    STORED,
    Axis,
    Effects,
    Node,
    View,
    ancestry,
    verify,
)
from lit_models.compiler.layout import Packing
from lit_models.compiler.sparsity import Active, Sparsity
from lit_models.compiler.updates import Update, updates_of

Loop = Node | Update
"""A node's loop computes it into memory."""

_COST_OF_A_FUNCTION = 24
_MOST_RECOMPUTED, _MOST_IN_ONE_LOOP = 10, 120
_GIVEN = "input", "table"


@dataclass
class Schedule:
    steady: list[Node]
    """These come first. They keep their values for as long as this kind of timestep repeats."""
    loops: list[Loop]
    active: Mapping[Loop, Active]
    """For the loops that can skip rows."""
    cost: Mapping[Node, int]
    """About how many instructions an element takes, from what is in memory."""
    along: Mapping[Node, int]
    """Which of each node's axes, a reduction's inner ones included, its vectors run along."""
    touches: Mapping[Loop, list[Deferred]]
    """The weights that must be up to date for each loop."""


def schedule(effects: Effects, packing: Packing, lasting: Callable[[Node], bool]) -> Schedule:
    """A `lasting` input changes only if the timestep writes it."""
    sparsity = Sparsity(effects)
    updates = updates_of(effects, sparsity, packing)
    roots = [value.node for update in updates for value in update.values.values()]
    along: dict[Node, int] = {}
    active: dict[Loop, Active] = {}
    for node in ancestry(roots):
        along[node] = _vector_axis(node, along, packing)
        over = {axis for axis in node.axes[len(node.shape) :] if axis.number != along[node]}
        if node.op == "sum" and (found := sparsity.active(node.args, node.axes, over)):
            active[node] = found
    active.update((update, update.active) for update in updates if update.active)
    nodes = ancestry([*roots, *(skip.places for skip in active.values())])

    written = {target for update in updates for target in (*update.values, update.defers)}
    steady = set()
    for node in nodes:
        along.setdefault(node, _vector_axis(node, along, packing))
        for argument in node.args:
            verify(argument)
        changing = node.op == "input" and (node in written or not lasting(node))
        if not changing and all(argument.node in steady for argument in node.args):
            steady.add(node)

    kept, cost = _kept(nodes, updates, steady)
    temporaries = [node for node in nodes if node in kept and node.op not in _GIVEN]
    reads = _reads(nodes, kept, updates)
    loops = _ordered([*temporaries, *updates], _needs(reads, active))
    first = [loop for loop in loops if isinstance(loop, Node) and loop in steady]
    touches = {loop: _touched(loop, reads[loop]) for loop in loops}
    rest = [loop for loop in loops if loop not in steady]
    return Schedule(first, rest, active, cost, along, touches)


def _touched(loop: Loop, reads: set[Node]) -> list[Deferred]:
    weights = reads | ({loop.defers} if isinstance(loop, Update) and loop.defers else set())
    return sorted(filter(None, map(Deferred.of, weights)), key=lambda found: found.weight.detail)


def _vector_axis(node: Node, along: Mapping[Node, int], packing: Packing) -> int:
    """That along which its largest argument lies in memory."""
    if node.op in REDUCTIONS or node.op not in STORED:
        for argument in sorted(node.args, key=lambda view: -len(view.axes)):
            if len(argument.node.shape) > 1 and len(argument.axes) > 1:
                reduced = argument.op in REDUCTIONS
                lane = packing.along(argument.node.shape) if reduced else along[argument.node]
                for axis, factor in argument.indices[lane].terms:
                    if factor == 1:
                        return axis.number
    return packing.along(node.shape + node.inner)


def _kept(
    nodes: list[Node], updates: list[Update], steady: set[Node]
) -> tuple[set[Node], dict[Node, int]]:
    """The nodes that are in memory, and each node's cost."""
    kept = {node for node in nodes if node.op in STORED or node.op == "copy"}

    def keep_repeated(view: View, loop: Iterable[Axis]) -> None:
        if view.axes != set(loop) and view.node.args:
            kept.add(view.node)

    for node in nodes:
        loops = [piece.axes for piece in node.detail] if node.op == "assemble" else None
        for k, argument in enumerate(node.args):
            keep_repeated(argument, loops[k] if loops else node.axes)
        if node.op == "gather":
            kept.add(node.args[0].node)
    users: dict[Node, set[Loop]] = defaultdict(set)
    for update in updates:
        for value in update.values.values():
            keep_repeated(value, update.axes)
            users[value.node].add(update)

    cost = _costs(nodes, kept)
    for node in reversed(nodes):
        # Computing a matrix again is usually cheaper than storing it.
        cheap = cost[node] <= _MOST_RECOMPUTED
        shared = len(users[node]) > 1 and not (cheap and len(node.shape) > 1)
        if node.args and (shared or (node in steady and not cheap and users[node] - steady)):
            kept.add(node)
        for argument in node.args:
            users[argument.node] |= {node} if node in kept else users[node]
    return kept, _costs(nodes, kept)


def _costs(nodes: list[Node], kept: set[Node]) -> dict[Node, int]:
    """A node that ends too long a formula is added to `kept`."""
    parts: dict[Node, set[Node]] = {}
    cost = {}
    for node in nodes:
        parts[node] = {node}.union(*(parts[a.node] for a in node.args if a.node not in kept))
        cost[node] = sum(
            _COST_OF_A_FUNCTION if part.op in COSTLY or part.op == "gather" else bool(part.args)
            for part in parts[node]
        )
        if len(parts[node]) > _MOST_IN_ONE_LOOP:
            kept.add(node)
    return cost


def _reads(nodes: list[Node], kept: set[Node], updates: list[Update]) -> dict[Loop, set[Node]]:
    """What each loop takes from memory."""
    below: dict[Node, set[Node]] = {}

    def read_by(views: Iterable[View]) -> set[Node]:
        return set().union(*({v.node} if v.node in kept else below[v.node] for v in views))

    for node in nodes:
        below[node] = read_by(node.args)
    reads: dict[Loop, set[Node]] = {node: below[node] for node in nodes if node in kept}
    reads.update((update, read_by(update.values.values())) for update in updates)
    return reads


def _needs(reads: dict[Loop, set[Node]], active: Mapping[Loop, Active]) -> dict[Loop, set[Loop]]:
    """What each loop waits for: its arguments, and all other readers of what it overwrites."""
    needs: dict[Loop, set[Loop]] = {}
    for loop, arrays in reads.items():
        needs[loop] = {node for node in arrays if node.op not in _GIVEN}
        if loop in active:
            needs[loop].add(active[loop].places)
        if isinstance(loop, Update):
            changed = {*loop.values, loop.defers}
            needs[loop] |= {
                other for other in reads if other is not loop and reads[other] & changed
            }
    return needs


def _ordered(loops: list[Loop], needs: dict[Loop, set[Loop]]) -> list[Loop]:
    """A product over a matrix goes as late as it can, so the one before is updated while cached."""
    waiting = defaultdict(list)
    ready: list[tuple[bool, int]] = []

    def offer(number: int) -> None:
        if not needs[loop := loops[number]]:
            large = isinstance(loop, Node) and len(loop.axes) > 1
            heapq.heappush(ready, (large, number))

    for number, loop in enumerate(loops):
        for need in needs[loop]:
            waiting[need].append(number)
        offer(number)
    ordered = []
    while ready:
        ordered.append(loop := loops[heapq.heappop(ready)[1]])
        for number in waiting[loop]:
            needs[loops[number]].remove(loop)
            offer(number)
    assert len(ordered) == len(loops)
    return ordered
