"""Writes loops. A `for` over one of these methods opens a loop, and its body writes the loop's."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import (
    Node,
    View,
    ancestry,
    apply,
    constant,
    load,
    node,
    position,
)
from lit_models.compiler.ir.indices import Axis, Index
from lit_models.compiler.ir.layout import PART_UNIT, Packing, part_size
from lit_models.compiler.ir.operations import cost_of
from lit_models.compiler.ir.statements import SCALAR, Lanes

At = dict[int, Index]
"""An index for each axis of an array, by the axis's number."""

_UNROLLED_INSTRUCTIONS = 72


class Places(NamedTuple):
    """The buffers that list the places along an axis at which a loop has anything to do."""

    axis: Axis | None
    places: Node
    length: Node


class Loops:
    def __init__(self, packing: Packing) -> None:
        self.packing, self.width = packing, packing.lanes
        self.statements: list[ir.Statement] = []
        """Those of the innermost block that is open."""
        self._numbers = itertools.count()
        self.shared = False
        """Whether several threads run the open nest, each on its own parts of the vectors."""

    # Single statements.

    def add(self, statement: ir.Statement) -> None:
        self.statements.append(statement)

    def store(self, target: View, value: View, lanes: Lanes = SCALAR) -> None:
        self.add(ir.Store((target,), (value,), lanes))

    def unset(self, dtype: DType, width: int, bounds: Bounds | None = None) -> Node:
        return node("variable", dtype, detail=ir.Variable(next(self._numbers), width, bounds))

    def variable(self, start: View, lanes: Lanes = SCALAR, bounds: Bounds | None = None) -> View:
        self.add(ir.Set(made := self.unset(start.dtype, lanes.width, bounds), start, lanes))
        return made.whole

    def set(self, variable: View, value: View, lanes: Lanes = SCALAR, masked: bool = False) -> None:
        self.add(ir.Set(variable.node, value, lanes, masked and lanes.used < lanes.width))

    def let(self, value: View, size: int) -> Index:
        """Make a whole number below `size` an index."""
        self.add(ir.Let(axis := Axis(next(self._numbers), size), value))
        return Index.along(axis)

    def scratch(self, shape: tuple[int, ...], dtype: DType) -> Node:
        return load(Buffer(Role.TEMPORARY, f"scratch{next(self._numbers)}", shape, dtype))

    # Blocks.

    @contextmanager
    def _block(self, make: Callable[[tuple[ir.Statement, ...]], ir.Statement]) -> Iterator[None]:
        outer, self.statements = self.statements, []
        yield
        body, self.statements = tuple(self.statements), outer
        self.add(make(body))

    @contextmanager
    def nest(self, title: str, shared: bool = False) -> Iterator[None]:
        """The loops of one statement on whole arrays. Unless `shared`, one thread runs them."""
        has_threads = self.packing.parts > 1
        self._numbers, self.shared = itertools.count(), shared and has_threads
        with self._block(partial(ir.Nest, title, shared)):
            is_first = apply("eq", self._part(0), 0)
            with self.when(is_first) if has_threads and not shared else nullcontext():
                yield

    def when(self, test: View) -> AbstractContextManager[None]:
        return self._block(partial(ir.If, test))

    def otherwise(self) -> AbstractContextManager[None]:
        """The other branch of the `when` that has just ended."""
        branch = self.statements.pop()
        assert isinstance(branch, ir.If)
        return self._block(lambda body: replace(branch, otherwise=body))

    # Threads.

    def own_parts(self) -> tuple[Index, Index]:
        """This thread's first part, and the one after its last."""
        if not self.shared:
            return Index(0), Index(self.packing.parts)
        first, last = (self.let(self._part(end), self.packing.parts + end) for end in (0, 1))
        return first, last

    def own_range(self, size: int, unit: int = 1) -> tuple[View, View]:
        """Where this thread's part of a vector starts and stops, counted in whole units."""
        parts = self.packing.parts
        start, stop = (apply("mul", self._part(k), part_size(size, parts) // unit) for k in (0, 1))
        return start, apply("where", self._has_last_part, size // unit, stop)

    def if_own(self, index: Index, size: int) -> AbstractContextManager[None]:
        """A block that only the thread runs whose part of a vector has this index."""
        if not self.shared:
            return nullcontext()
        (start, stop), place = self.own_range(size), position(index)
        return self.when(apply("and", apply("le", start, place), apply("lt", place, stop)))

    def _part(self, end: int) -> View:
        bounds = Bounds(end, self.packing.parts - 1 + end)
        return load(Buffer(Role.THREAD, ("first", "last")[end], (), DType.INT64, bounds)).whole

    @property
    def _has_last_part(self) -> View:
        return apply("eq", self._part(1), self.packing.parts)

    # Loops.

    def loop(
        self, most: int, count: View | None = None, start: View | None = None
    ) -> Iterator[Index]:
        """A plain loop that runs `most` times, or as far as the data say."""
        axis, count = Axis(next(self._numbers), most), count or constant(most, DType.INT64)
        with self._block(partial(ir.Loop, axis, count, start=start)):
            yield Index.along(axis)

    def unrolled(self, count: int, copies: int) -> Iterator[tuple[Index, int]]:
        """A loop with several copies of its body. Each index comes with its copy's number."""
        rounds = count // copies if count >= 2 * copies else 0
        for index in self.loop(rounds) if rounds else ():
            yield from ((index.scaled(copies).shifted(copy), copy) for copy in range(copies))
        yield from ((Index(rest), rest % copies) for rest in range(rounds * copies, count))

    def blocks(self, size: int, block: int) -> Iterator[tuple[Index, int]]:
        """Cut an axis into blocks. Each comes as its first index and its size."""
        yield from ((index.scaled(block), block) for index, _ in self.unrolled(size // block, 1))
        if rest := size % block:
            yield Index(size - rest), rest

    def vectors(self, size: int, copies: int) -> Iterator[tuple[Index, Lanes, int]]:
        """Cut an axis into vectors. Each comes as its first index, its lanes and its copy.

        In a shared nest, these are the vectors of this thread's parts.
        """
        if not self.shared:
            yield from self._vectors(size, copies)
            return
        block = self.width * math.gcd(1 << copies.bit_length() - 1, PART_UNIT // self.width)
        start, stop = self.own_range(size, block)
        for index in self.loop(size // block, stop, start) if size >= block else ():
            for copy, first in enumerate(range(0, block, self.width)):
                yield index.scaled(block).shifted(first), Lanes(self.width, self.width), copy
        with self.when(self._has_last_part):
            for first_index, lanes, copy in self._vectors(size % block, copies):
                yield first_index.shifted(size - size % block), lanes, copy

    @contextmanager
    def vectors_of(self, width: int) -> Iterator[None]:
        """Meanwhile, let a vector have the lanes of several registers."""
        usual, self.width = self.width, width
        yield
        self.width = usual

    def _vectors(self, size: int, copies: int) -> Iterator[tuple[Index, Lanes, int]]:
        count, rest = divmod(size, self.width)
        for index, copy in self.unrolled(count, copies):
            yield index.scaled(self.width), Lanes(self.width, self.width), copy
        if rest:
            yield Index(size - rest), Lanes(self.width, rest), count % copies

    def places(self, axes: Sequence[Axis], only: Places | None = None) -> Iterator[At]:
        """A plain loop for each axis. Along the axis of `only`, it visits the listed places."""
        if only and only.axis is None:
            with self.when(apply("ne", only.length.whole, 0)):
                yield from self.places(axes)
        elif not axes:
            yield {}
        elif only and only.axis == axes[0]:
            for entry in self.loop(axes[0].size, only.length.whole):
                index = self.let(View(only.places, (entry,)), axes[0].size)
                yield from ({axes[0].number: index} | at for at in self.places(axes[1:]))
        else:
            for index in self.loop(axes[0].size):
                yield from ({axes[0].number: index} | at for at in self.places(axes[1:], only))

    def copy(
        self,
        targets: Sequence[View],
        values: Sequence[View],
        axes: Sequence[Axis],
        along: int,
        only: Places | None = None,
        ends_row: bool = True,
    ) -> None:
        """Write each element, in vectors that run along the axis at this place."""
        if not axes:
            self.add(ir.Store(tuple(targets), tuple(values), SCALAR))
            return
        lane = axes[along]
        rows = [axis for axis in axes if axis != lane]
        copies = unrolling(cost(values) + len(values))
        for row in self.places(rows, only):
            if rows and not only:  # Backwards, to start with what a product has left in the cache.
                row[rows[0].number] = row[rows[0].number].scaled(-1).shifted(rows[0].size - 1)
            for first, lanes, _ in self.vectors(lane.size, copies):
                at = row | {lane.number: first.in_lanes()}
                stored = (tuple(view.at(at) for view in views) for views in (targets, values))
                self.add(ir.Store(next(stored), next(stored), lanes, ends_row))


def cost(values: Iterable[View]) -> int:
    """About how many instructions these formulas take for one vector."""
    return sum(cost_of(part.op) for part in ancestry(value.node for value in values))


def unrolling(instructions: int) -> int:
    """How many copies of a body of this length a loop should have."""
    return max(1, min(16, _UNROLLED_INSTRUCTIONS // (instructions + 2)))
