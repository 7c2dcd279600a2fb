"""Finding the rows of a matrix that a timestep can skip, because a spike is missing."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from lit_models.compiler.graph import COMPARISONS, Axis, Effects, Node, View, ancestry, define, node

_SHORTEST_ROW, _LONG_ROW = 16, 512
_ZERO_WITH_FIRST = {"neg", "abs", "copy", "div", "sqrt", "tanh"}


class Active(NamedTuple):
    """The places along an axis at which a loop has anything to do."""

    axis: Axis | None
    """None where one number decides on the whole loop."""
    places: Node


class Sparsity:
    def __init__(self, effects: Effects) -> None:
        state, changes = effects.state, [addition.change for addition in effects.additions]
        self._core = ancestry(view.node for view in (*state.values(), *changes))
        nodes = ancestry([*self._core, *(view.node for view in effects.outputs.values())])
        carried = set(state)
        while True:  # State is often zero if it would stay so.
            self._often_zero = set(carried)
            self._often_zero.update(filter(self._is_often_zero, nodes))
            dense = {name for name in carried if state[name].node not in self._often_zero}
            if not dense:
                break
            carried -= dense

    def spiking(self) -> frozenset[int]:
        """The sizes of the vectors that are often zero, and that a matrix is multiplied by."""
        products = [x for x in self._core if x.op == "sum" and len(x.axes) > 1]
        factors = [factor for x in products for term in x.args for factor in _factors(term)]
        spikes = [f.axes for f in factors if f.node in self._often_zero and len(f.axes) == 1]
        return frozenset(axis.size for axes in spikes for axis in axes)

    def active(self, terms: Iterable[View], axes: Iterable[Axis], over: set[Axis]) -> Active | None:
        """For a loop over `axes` that adds the product of `terms`. It may skip along `over`."""
        size = math.prod(axis.size for axis in axes)
        factors = [factor for term in terms for factor in _factors(term)]
        factors = [f for f in factors if len(f.axes) <= 1 and f.axes <= over and f.number is None]
        for factor in reversed(factors):
            axis = next(iter(factor.axes), None)
            row, spikes = size // (axis.size if axis else 1), factor.node in self._often_zero
            if spikes and row >= _SHORTEST_ROW:
                return Active(axis, _places(factor))
        for factor in factors:  # Testing costs little beside a long row.
            if factor.axes and size // (axis := min(factor.axes)).size >= _LONG_ROW:
                return Active(axis, _places(factor))
        return None

    def _is_often_zero(self, x: Node) -> bool:
        zero = [a.node in self._often_zero for a in x.args]
        naught = [a.number == 0 for a in x.args]
        match x.op:
            case "mul":
                return any(zero)
            case "add" | "sub" | "assemble":
                return all(zero)
            case "fma":
                return any(zero[:2]) and zero[2]
            case "max":
                return any(naught) or all(zero)
            case "where":
                return any(naught[1:]) or all(zero[1:])
        return x.op in COMPARISONS or (x.op in _ZERO_WITH_FIRST and zero[0])


def _factors(x: View, depth: int = 6) -> list[View]:
    """What makes `x` zero by being zero, from the outside in."""
    if not depth or x.op not in {"mul", "add", "sub", "fma", *_ZERO_WITH_FIRST}:
        return [x]
    first, *others = (_factors(operand, depth - 1) for operand in x.operands)
    if x.op in ("mul", "fma"):
        first += others.pop(0)
    if x.op in ("add", "sub", "fma"):
        first = [factor for factor in first if factor in others[0]]
    return [x, *first]


def _places(factor: View) -> Node:
    tested = define("copy", [factor]).node.args[0]
    return node("nonzero", [axis.size for axis in tested.axes], [tested])
