"""Writes loops. A `for` over one of these methods opens a loop, and its body writes the loop's."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, ancestry, apply, constant, load, node
from lit_models.compiler.ir.indices import Axis, Index
from lit_models.compiler.ir.layout import Packing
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

    def nest(self, title: str) -> AbstractContextManager[None]:
        """The loops of one statement on whole arrays."""
        self._numbers = itertools.count()
        return self._block(partial(ir.Nest, title))

    def when(self, test: View) -> AbstractContextManager[None]:
        return self._block(partial(ir.If, test))

    def otherwise(self) -> AbstractContextManager[None]:
        """The other branch of the `when` that has just ended."""
        branch = self.statements.pop()
        assert isinstance(branch, ir.If)
        return self._block(lambda body: replace(branch, otherwise=body))

    # Loops.

    def loop(self, most: int, count: View | None = None) -> Iterator[Index]:
        """A plain loop that runs `most` times, or as often as the data say."""
        axis = Axis(next(self._numbers), most)
        with self._block(partial(ir.Loop, axis, count or constant(most, DType.INT64))):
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
        """Cut an axis into vectors. Each comes as its first index, its lanes and its copy."""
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
