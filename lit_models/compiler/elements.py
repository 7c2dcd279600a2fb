"""Writes the instructions for one vector of an array's elements: loads, formulas and stores."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from datamodules.primitives.assembly import FLOAT, INDEX, Assembly, Type, Value
from lit_models.compiler.deferring import Deferred
from lit_models.compiler.functions import CHEAP, COSTLY, TESTS
from lit_models.compiler.graph import Axis, Index, Node, View
from lit_models.compiler.layout import Layout

LANE = Axis(-1, 0)
"""Counts the lanes of the vector at hand."""


class Array(NamedTuple):
    start: Callable[[], Value]
    layout: Layout


class Lanes(NamedTuple):
    width: int
    used: int
    """The others are past the end of a row. They may hold anything."""


ONE = Lanes(1, 1)


class Elements:
    def __init__(self, code: Assembly) -> None:
        self.code = code
        self.arrays: dict[Node, Array] = {}
        """What is in memory by now."""
        self.applying: Deferred | None = None
        """Each vector of this weight gets its waiting change as it is read."""
        self._variables: dict[Axis, Value] = {}
        self._numbers = itertools.count()
        self._known: dict[tuple[View, Lanes], Value] = {}

    def start_loop(self, title: str) -> None:
        self.code.forget()
        self.code.comment(title)
        self._known.clear()

    def variable(self, value: Value) -> Index:
        """A whole number that is known only at run time, for use in indices."""
        self._variables[axis := Axis(next(self._numbers), 0)] = value
        return Index.along(axis)

    def value(self, view: View, lanes: Lanes) -> Value:
        """The view's indices are in terms of variables and `LANE`."""
        if (view, lanes) not in self._known:
            in_memory = view.node in self.arrays
            self._known[view, lanes] = (self._load if in_memory else self.computed)(view, lanes)
            if self.applying and view.node is self.applying.weight:
                post, pre = (self.value(x, lanes) for x in self.applying.operands(view.indices))
                self._known[view, lanes] = post.muladd(pre, self._known[view, lanes])
                self.store(view, self._known[view, lanes], lanes)
        return self._known[view, lanes]

    def computed(self, view: View, lanes: Lanes) -> Value:
        op, kind = view.op, Type("float", lanes.width)
        if op == "constant":
            return self.code.constant(kind, view.node.detail)
        if op == "position":
            first, step = self._number(view.indices[0])
            steps = self.code.constant(kind, [lane * step for lane in range(lanes.width)])
            return first.convert("sitofp", FLOAT).spread(lanes.width) + steps
        if op == "gather":
            return self._gather(view, lanes)
        if op == "where":
            test, *choices = view.operands
            return self._test(test, lanes).choose(*(self.value(x, lanes) for x in choices))
        args = [self.value(operand, lanes) for operand in view.operands]
        if op in TESTS:
            return TESTS[op](*args).choose(1, 0)
        return (CHEAP.get(op) or COSTLY[op])(*args)

    def store(self, view: View, value: Value, lanes: Lanes, *, whole_rows: bool = True) -> None:
        """With `whole_rows`, what follows the used lanes is padding, if the array has any."""
        address, step = self._address(view)
        if step == 1:
            spills = whole_rows and self.arrays[view.node].layout.padded
            address.store(value if spills else _resized(value, lanes.used))
        else:
            for lane in range(lanes.used):
                address.at(lane * step).store(value.lane(lane))

    def reread(self, view: View, lanes: Lanes) -> Value:
        """A whole vector that this very loop writes."""
        return self._address(view)[0].load(Type("float", lanes.width))

    def _test(self, view: View, lanes: Lanes) -> Value:
        if view.op in TESTS and view.node not in self.arrays:
            return TESTS[view.op](*(self.value(operand, lanes) for operand in view.operands))
        return self.value(view, lanes).differs(0)

    def _load(self, view: View, lanes: Lanes) -> Value:
        address, step = self._address(view)
        if step == 0:
            return address.load(FLOAT, steady=True).spread(lanes.width)
        if step == 1:
            count = lanes.width if self.arrays[view.node].layout.padded else lanes.used
            return _resized(address.load(Type("float", count), steady=True), lanes.width)
        return self._collect([address.at(lane * step) for lane in range(lanes.used)], lanes)

    def _gather(self, view: View, lanes: Lanes) -> Value:
        source, *indices = view.operands

        def index(x: View, lane: int) -> Index:
            if x.op == "position":
                return x.indices[0]
            number = self.value(x, lanes).lane(lane if LANE in x.axes else 0)
            return self.variable(number.convert("fptosi", INDEX))

        if not any(LANE in x.axes and x.op != "position" for x in indices):
            return self._load(View(source.node, tuple(index(x, 0) for x in indices)), lanes)
        places = [
            self._address(View(source.node, tuple(index(x, lane) for x in indices)))
            for lane in range(lanes.used)
        ]
        return self._collect([at.at(lane * step) for lane, (at, step) in enumerate(places)], lanes)

    def _collect(self, addresses: Sequence[Value], lanes: Lanes) -> Value:
        return self.code.vector([at.load(FLOAT, steady=True) for at in addresses], lanes.width)

    def _address(self, view: View) -> tuple[Value, int]:
        """That of the first lane, and the distance from one lane to the next."""
        array = self.arrays[view.node]
        offset = Index.weighted(zip(view.indices, array.layout.strides, strict=True))
        address = array.start()
        for axis, factor in offset.terms:
            if axis != LANE:
                address = address.at(self._variables[axis] * factor)
        return address.at(offset.offset), dict(offset.terms).get(LANE, 0)

    def _number(self, index: Index) -> tuple[Value, int]:
        number = self.code.constant(INDEX, index.offset)
        for axis, factor in index.terms:
            if axis != LANE:
                number = number + self._variables[axis] * factor
        return number, dict(index.terms).get(LANE, 0)

    def number(self, index: Index) -> Value:
        return self._number(index)[0]


def _resized(vector: Value, lanes: int) -> Value:
    if lanes == (had := vector.type.lanes):
        return vector
    return vector.shuffle([min(lane, had) for lane in range(lanes)], vector.like(0))
