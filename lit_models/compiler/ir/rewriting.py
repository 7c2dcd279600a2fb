"""Rewrites a graph of formulas from its leaves up."""

from collections.abc import Callable, Iterable

from lit_models.compiler.ir.arrays import gather
from lit_models.compiler.ir.formulas import Node, View, ancestry

Rewrite = Callable[[Node, list[View]], View | None]
"""Gets a node and its rewritten arguments. Gives a view over its axes, or None to keep it."""


def rewritten(roots: Iterable[Node], rewrite: Rewrite) -> Callable[[View], View]:
    """Rewrite all that the roots are made of. Returns what each view of that has become."""
    new: dict[Node, View] = {}

    def translated(view: View) -> View:
        return new[view.node].at(view.indices)

    for old in ancestry(roots):
        args = list(map(translated, old.args))
        if old.op == "gather":  # Its array is read as a whole, though it is named by one element.
            args[0] = new[old.args[0].node]
        new[old] = rewrite(old, args) or rebuilt(old, args)
    return translated


def rebuilt(node: Node, args: list[View]) -> View:
    """The same operation on the arguments that a `Rewrite` gets."""
    return gather(args[0], args[1:]) if node.op == "gather" else node.with_args(args).whole
