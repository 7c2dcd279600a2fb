"""Lets `W += outer(post, pre)` wait until W is next read, so that the two share a pass over it.

The factors wait in memory beside W. Every timestep applies them before it looks at W, with the same
multiply-add, so no result changes by a bit.
"""

import math
from typing import NamedTuple

from lit_models.compiler.graph import Index, Node, View, axes_of, constant, define, node

_SMALLEST = 3_000  # Floats. A smaller matrix stays in the first cache, where a pass costs little.


class Deferred(NamedTuple):
    weight: Node
    rows: Node
    columns: Node
    waits: Node
    """1 while the factors are still to be applied."""

    @classmethod
    def of(cls, weight: Node) -> "Deferred | None":
        """The places that a weight of this kind has, whether or not a timestep uses them."""
        is_weight = weight.op == "input" and weight.detail.startswith("weight.")
        if not is_weight or len(weight.shape) != 2 or math.prod(weight.shape) < _SMALLEST:
            return None
        shapes = {"rows": weight.shape[:1], "columns": weight.shape[1:], "waits": ()}
        name = weight.detail.removeprefix("weight.")
        return cls(weight, *(node("input", n, detail=f"{k}.{name}") for k, n in shapes.items()))

    def factors(self, after: View) -> dict[Node, View] | None:
        """What to keep in place of giving the weight this value, if it adds an outer product."""
        if after.op != "fma" or after.operands[2] != self.weight.whole:
            return None
        by_axes = {tuple(factor.axes): factor for factor in after.operands[:2]}
        if by_axes.keys() != {(axis,) for axis in axes_of(self.weight.shape)}:
            return None
        rows, columns = (define("copy", [by_axes[axes]]).node.whole for axes in sorted(by_axes))
        return {self.rows: rows, self.columns: columns, self.waits: constant(1)}

    def operands(self, at: tuple[Index, ...]) -> tuple[View, View]:
        return View(self.rows, at[:1]), View(self.columns, at[1:])

    def is_read_once_by(self, product: Node) -> bool:
        """Whether it is a sum that visits each element of the weight, and nothing else reads it."""
        whole = {Index.along(axis) for axis in product.axes}
        direct = [argument for argument in product.args if argument.node is self.weight]
        return (
            product.op == "sum"
            and sorted(product.shape + product.inner) == sorted(self.weight.shape)
            and len(direct) == 1
            and set(direct[0].indices) == whole
            and all(len(other.axes) < 2 for other in product.args if other not in direct)
        )
