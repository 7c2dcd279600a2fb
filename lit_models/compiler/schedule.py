"""Orders a graph into loops, and decides what is kept in memory between them.

First come the arrays that are needed more than once. Then everything of one shape that the timestep
changes is written in one loop, so `W += rate * outer(post, pre) - decay * W` passes over W once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from lit_models.compiler.functions import COSTLY
from lit_models.compiler.graph import (
    REDUCTIONS,
    STORED,
    Axis,
    Node,
    View,
    ancestry,
    axes_of,
    define,
    verify,
)
from lit_models.compiler.layout import longest
from lit_models.compiler.simplify import apply
from lit_models.compiler.sparsity import Active, Sparsity

_COST_OF_A_FUNCTION = 24
_MOST_RECOMPUTED, _MOST_IN_ONE_LOOP = 10, 120


class Addition(NamedTuple):
    weight: Node
    change: View
    living: View
    """1 where the weight may change."""
    residue: Node | None
    """What rounding has lost so far, if the sum is compensated."""


@dataclass
class Effects:
    """What a timestep does. Each value is over the axes of the array that it goes to."""

    outputs: dict[Node, View]
    state: dict[Node, View]
    additions: list[Addition]


@dataclass
class Update:
    """A loop that writes arrays of one shape."""

    values: dict[Node, View]
    active: Active | None = None

    @property
    def axes(self) -> tuple[Axis, ...]:
        return axes_of(next(iter(self.values)).shape)


@dataclass
class Schedule:
    temporaries: list[Node]
    updates: list[Update]
    active: Mapping[Node, Active]
    """For the sums that can skip terms."""
    cost: Mapping[Node, int]
    """About how many instructions an element takes, from what is in memory."""
    along: Mapping[Node, int] = field(default_factory=dict)
    """Which of each node's axes, a reduction's inner ones included, its vectors run along."""


def schedule(effects: Effects) -> Schedule:
    values = [*effects.outputs.values(), *effects.state.values()]
    values += [addition.change for addition in effects.additions]
    sparsity = Sparsity(effects.state, [value.node for value in values])
    updates = _without_hazards(_updates(effects, sparsity))
    roots = [value.node for update in updates for value in update.values.values()]

    along, active = {}, {}
    for node in ancestry(roots):
        along[node] = _vector_axis(node, along)
        over = set(node.axes[len(node.shape) :]) - {*node.axes[along[node] : along[node] + 1]}
        if node.op == "sum" and (found := sparsity.active(node.args, node.axes, over)):
            active[node] = found
    lists = [a.places for a in (*active.values(), *(u.active for u in updates)) if a]
    nodes = _with_lists(ancestry([*roots, *lists]), active)
    for node in nodes:
        along.setdefault(node, _vector_axis(node, along))
        for argument in node.args:
            verify(argument)
    kept, cost = _kept(nodes, updates)
    temporaries = [node for node in nodes if node in kept and node.op not in ("input", "table")]
    return Schedule(temporaries, updates, active, cost, along)


def _updates(effects: Effects, sparsity: Sparsity) -> list[Update]:
    groups: dict[tuple, dict[Node, View]] = defaultdict(dict)
    for weight, change, living, residue in effects.additions:
        if change.number == 0:
            continue
        axes = axes_of(weight.shape)
        over = {axis for axis in axes if axis.number != longest(weight.shape)}
        group = groups[weight.shape, sparsity.active([change], axes, over) if over else None]
        if residue:  # Kahan's sum.
            change = apply("add", change, residue.whole)
        group[weight] = after = apply("add", weight.whole, apply("mul", change, living))
        if residue:
            left = apply("sub", change, apply("sub", after, weight.whole))
            group[residue] = apply("where", living, left, residue.whole)
    for state, value in effects.state.items():
        if value != state.whole:
            groups[state.shape, None][state] = value
    # Matrices are made of vectors more often than the reverse, so they go first.
    order = sorted(groups, key=lambda key: (-len(key[0]), key[1] is None))
    outputs = [Update({output: value}) for output, value in effects.outputs.items()]
    return outputs + [Update(groups[key], key[1]) for key in order]


def _without_hazards(updates: list[Update]) -> list[Update]:
    """A value that would read what is already overwritten is computed beforehand."""
    written: set[Node] = set()
    safe = []
    for update in updates:
        own, values = {target.whole for target in update.values}, {}
        for target, value in update.values.items():
            stale = any(
                read.node in written or (read.node in update.values and read not in own)
                for read in _reads(value, update.axes)
            )
            values[target] = define("copy", [value]) if stale else value
        safe.append(replace(update, values=values))
        written |= update.values.keys()
    return safe


def _reads(value: View, axes: Sequence[Axis]) -> Iterator[View]:
    """What a loop may take from memory for this value."""
    stack, seen = [(value, set(axes))], set()
    while stack:
        view, loop = stack.pop()
        if view in seen:
            continue
        if view.op in STORED:
            yield view
        elif view.op == "gather":
            yield view.node.args[0]
        if view.op not in {*STORED, "copy"} and view.axes == loop:
            seen.add(view)
            stack += [(operand, loop) for operand in view.operands]


def _vector_axis(node: Node, along: Mapping[Node, int]) -> int:
    """That along which its largest argument lies in memory."""
    if node.op in REDUCTIONS or node.op not in STORED:
        for argument in sorted(node.args, key=lambda view: -len(view.axes)):
            if len(argument.node.shape) > 1 and len(argument.axes) > 1:
                reduced = argument.op in REDUCTIONS
                lane = longest(argument.node.shape) if reduced else along[argument.node]
                for axis, factor in argument.index[lane].terms:
                    if factor == 1:
                        return axis.number
    return longest(node.shape + node.inner)


def _with_lists(nodes: list[Node], active: Mapping[Node, Active]) -> list[Node]:
    """Each list of places goes before the first sum that uses it."""
    ordered: dict[Node, None] = {}
    for node in nodes:
        if node in active:
            ordered |= dict.fromkeys(ancestry([active[node].places]))
        ordered[node] = None
    return list(ordered)


def _kept(nodes: list[Node], updates: list[Update]) -> tuple[set[Node], dict[Node, int]]:
    """The nodes that go to memory, and each node's cost."""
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
    users: dict[Node, set[object]] = defaultdict(set)
    for number, update in enumerate(updates):
        for value in update.values.values():
            keep_repeated(value, update.axes)
            users[value.node].add(number)

    cost = _costs(nodes, kept)
    for node in reversed(nodes):
        # Computing a matrix again is usually cheaper than storing it.
        cheap = len(node.shape) > 1 and cost[node] <= _MOST_RECOMPUTED
        if node.args and len(users[node]) > 1 and not cheap:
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
