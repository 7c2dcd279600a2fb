"""The loops that write a timestep's results.

All that has one shape is written in one loop, so that a weight, its trace and its decay cost one
pass over memory between them.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from lit_models.compiler.deferring import Deferred
from lit_models.compiler.graph import STORED, Axis, Effects, Node, View, axes_of, define
from lit_models.compiler.layout import Packing
from lit_models.compiler.simplify import apply
from lit_models.compiler.sparsity import Active, Sparsity


@dataclass(eq=False)
class Update:
    """All the values of an element are computed before any is written."""

    values: dict[Node, View]
    active: Active | None = None
    defers: Node | None = None
    """The weight whose change these values stand for."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        return axes_of(next(iter(self.values)).shape)


def updates_of(effects: Effects, sparsity: Sparsity, packing: Packing) -> list[Update]:
    """In an order in which none reads what an earlier one has overwritten."""
    groups: dict[tuple, dict[Node, View]] = defaultdict(dict)
    for weight, change, living, residue in effects.additions:
        if change.number == 0:
            continue
        axes = axes_of(weight.shape)
        over = {axis for axis in axes if axis.number != packing.along(weight.shape)}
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

    updates = [Update({output: value}) for output, value in effects.outputs.items()]
    written: set[Node] = set()
    # Matrices are made of vectors more often than the reverse, so they go first.
    for shape, active in sorted(groups, key=lambda key: (-len(key[0]), key[1] is None)):
        values = groups[shape, active]
        for weight, after in list(values.items()) if not active else ():
            if (waiting := Deferred.of(weight)) and (factors := waiting.factors(after)):
                updates += [Update({place: x}, defers=weight) for place, x in factors.items()]
                del values[weight]
        if not values:
            continue
        written |= values.keys()
        saved = _saving(written, {target.whole for target in values}, set(axes_of(shape)))
        updates.append(Update({target: saved(value) for target, value in values.items()}, active))
    return updates


def _saving(written: set[Node], in_step: set[View], loop: set[Axis]) -> Callable[[View], View]:
    """Makes a value read copies of whatever could be overwritten by the time it is read."""

    @cache
    def saved(view: View) -> View:
        source = view.node.args[0].node if view.op == "gather" else view.node
        if source in written and view not in in_step:
            return define("copy", [view])
        if view.op in (*STORED, "copy") or view.axes != loop:  # It is computed beforehand anyway.
            return view
        operands = [saved(operand) for operand in view.operands]
        return view if operands == view.operands else define(view.op, operands)

    return saved
