"""Lets `W += outer(post, pre)` wait until W is next read, so that the two share a pass over it.

The factors wait in memory beside W. Every timestep applies them before it looks at W, with the same
multiply-add, so no result changes by a bit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from lit_models.compiler.ir.formulas import Node, View, constant
from lit_models.compiler.ir.indices import Axis, Index
from lit_models.compiler.ir.statements import (
    Apply,
    Assign,
    Compute,
    Once,
    Pending,
    Statement,
    Timestep,
)
from lit_models.compiler.passes.order import loaded_by


def defer(timestep: Timestep) -> Timestep:
    loaded = loaded_by(timestep)
    applied: set[Pending] = set()

    def rewritten(statements: Iterable[Statement]) -> Iterator[Statement]:
        for statement in statements:
            if isinstance(statement, Once):
                yield Once(tuple(rewritten(statement.body)))
                continue
            waiting = set(filter(None, map(Pending.of, loaded[statement]))) - applied
            applied.update(waiting)
            for pending in sorted(waiting, key=lambda found: found.weight.detail.name):
                if isinstance(statement, Compute) and _can_apply(statement, pending.weight):
                    statement = replace(statement, applies=pending)
                else:
                    yield Apply(pending)
            yield from _deferred(statement) if isinstance(statement, Assign) else [statement]

    return timestep.with_statements(rewritten(timestep.statements))


def _can_apply(compute: Compute, weight: Node) -> bool:
    """Whether it is a sum that visits each element of the weight once, and no other matrix."""
    product = compute.node
    direct = [argument for argument in product.args if argument.node is weight]
    return (
        not (compute.only or compute.applies)
        and product.op == "sum"
        and sorted(product.shape + product.inner) == sorted(weight.shape)
        and len(direct) == 1
        and set(direct[0].indices) == set(map(Index.along, product.axes))
        and all(len(other.axes) < 2 for other in product.args if other not in direct)
    )


def _deferred(assign: Assign) -> Iterator[Assign]:
    rest = {}
    for target, value in zip(assign.targets, assign.values, strict=True):
        pending = None if assign.only else Pending.of(target)
        if pending and (factors := _factors(target, value)):
            parts = zip(pending[1:], (*factors, constant(1)), strict=True)
            yield from (Assign((buffer,), (part,), defers=target) for buffer, part in parts)
        else:
            rest[target] = value
    if rest:
        yield replace(assign, targets=tuple(rest), values=tuple(rest.values()))


def _factors(weight: Node, value: View) -> list[View] | None:
    """The vectors for its rows and its columns, if the value is the weight plus their product."""
    if value.op != "fma" or value.operands[2] != weight.whole:
        return None
    by_axes = {tuple(factor.axes): factor for factor in value.operands[:2]}
    if by_axes.keys() != {(axis,) for axis in weight.axes}:
        return None
    return [by_axes[a,].at({a.number: Index.along(Axis(0, a.size))}) for a in weight.axes]
