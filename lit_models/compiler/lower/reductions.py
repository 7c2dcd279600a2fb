"""The loops of sums and other reductions. The order of each depends only on the shapes."""

import math
from collections.abc import Sequence

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.bounds import bounds_of_type
from lit_models.compiler.ir.formulas import Node, View, apply, constant
from lit_models.compiler.ir.indices import Axis, Index, axes_of
from lit_models.compiler.ir.operations import REDUCTIONS
from lit_models.compiler.ir.statements import Lanes
from lit_models.compiler.lower.loops import At, Loops, Places, cost, unrolling

_MOST_SUMS = 13  # With a factor and a weight, they fit in sixteen registers.
_SUMS_IN_FLIGHT = 8  # So many independent multiply-adds hide the latency of each.
_ROWS_AT_ONCE = 8


class ReductionLoops:
    def __init__(
        self,
        loops: Loops,
        node: Node,
        result: Node,
        terms: Sequence[View],
        along: int,
        only: Places | None,
    ) -> None:
        self.loops, self.result, self.terms, self.only = loops, result.whole, terms, only
        self.op, self.inner, self.lane = REDUCTIONS[node.op], node.inner_axes, node.axes[along]
        self.outer = axes_of(node.shape)
        self.full = Lanes(loops.width, loops.width)
        low, high = (-math.inf, math.inf) if node.dtype.is_float else bounds_of_type(node.dtype)
        self.start = constant({"add": 0, "mul": 1, "max": low, "min": high}[self.op], node.dtype)
        self.pending: ir.Pending | None = None

    def write(self, pending: ir.Pending | None = None) -> None:
        """Write the loops. Each vector of the `pending` weight gets its change as it is read."""
        self.pending, lane, outer = pending, self.lane, self.outer
        if self.only and self.only.axis == lane:
            self._over_a_list()
            return
        across = lane if lane in outer else None
        if outer and not across:
            across = outer[self.loops.packing.along(self.result.node.shape)]
        for at in self.loops.places([axis for axis in outer if axis != across]):
            if lane not in outer:
                self._across_lanes(at, across)
            elif len(self.inner) == 1 and lane.size > _MOST_SUMS * self.loops.width:
                self._in_memory(at)
            else:
                self._in_registers(at)

    def _over_a_list(self) -> None:
        """One sum of the listed terms, in their order."""
        total = self.loops.variable(self.start)
        for at in self.loops.places(self.inner, self.only):
            self.loops.set(total, self._added(total, at, ir.SCALAR))
        self.loops.store(self.result, total)

    def _in_registers(self, at: At) -> None:
        """Each lane has a sum of its own. A tile of them stays in registers."""
        loops, width, last = self.loops, self.loops.width, self.inner[-1]
        vectors = -(-self.lane.size // width)
        tiles = -(-vectors // _MOST_SUMS)
        for first, size in loops.blocks(self.lane.size, -(-vectors // tiles) * width):
            tile = [
                (at | self._lanes_from(first.shifted(k)), Lanes(width, min(width, size - k)))
                for k in range(0, size, width)
            ]
            chains = 1 if self.only else max(1, min(_SUMS_IN_FLIGHT // len(tile), last.size // 2))
            sums = [[loops.variable(self.start, self.full) for _ in tile] for _ in range(chains)]
            for row in loops.places(self.inner if self.only else self.inner[:-1], self.only):
                steps = [(row[last.number], 0)] if self.only else loops.unrolled(last.size, chains)
                for index, chain in steps:
                    for total, (place, lanes) in zip(sums[chain], tile, strict=True):
                        added = self._added(total, place | row | {last.number: index}, lanes)
                        loops.set(total, added, lanes)
            for totals, (place, lanes) in zip(zip(*sums, strict=True), tile, strict=True):
                loops.store(self.result.at(place), self._pairwise(totals), lanes)

    def _in_memory(self, at: At) -> None:
        """The same with the sums in memory, so that the matrix is read in the order that it has."""
        loops, inner = self.loops, self.inner[0]

        def add(rows: Sequence[At]) -> None:
            copies = max(2, unrolling(cost(self.terms) + 1) // (len(rows) + 4))
            for first, lanes, _ in loops.vectors(self.lane.size, copies):
                result = self.result.at(place := at | self._lanes_from(first))
                total = result if rows else self.start
                for row in rows:
                    total = self._added(total, place | row, lanes)
                loops.store(result, total, lanes)

        add([])
        if self.only:
            for row in loops.places([inner], self.only):
                add([row])
        else:
            for first, count in loops.blocks(inner.size, _ROWS_AT_ONCE):
                add([{inner.number: first.shifted(k)} for k in range(count)])

    def _across_lanes(self, at: At, across: Axis | None) -> None:
        """Each result sums whole vectors. As many results as there are lanes are made together."""
        loops, width = self.loops, self.loops.width
        others = [axis for axis in self.inner if axis != self.lane]
        for start, count in loops.blocks(across.size if across else 1, width):
            rows = [
                at | ({across.number: start.shifted(k)} if across else {}) for k in range(count)
            ]
            chains = max(1, min(4, _SUMS_IN_FLIGHT // count, self.lane.size // (2 * width)))
            sums = [[loops.variable(self.start, self.full) for _ in rows] for _ in range(chains)]
            for other in loops.places(others, self.only):
                for first, lanes, chain in loops.vectors(self.lane.size, chains):
                    for total, row in zip(sums[chain], rows, strict=True):
                        added = self._added(total, row | other | self._lanes_from(first), lanes)
                        loops.set(total, added, lanes, masked=True)
            totals = loops.unset(self.start.dtype, width)
            parts = tuple(map(self._pairwise, zip(*sums, strict=True)))
            loops.add(ir.Combine(totals, self.op, parts))
            place = at | ({across.number: start.in_lanes()} if across else {})
            loops.store(self.result.at(place), totals.whole, Lanes(width, count))

    def _lanes_from(self, first: Index) -> At:
        return {self.lane.number: first.in_lanes()}

    def _added(self, total: View, at: At, lanes: Lanes) -> View:
        """The total with one more term."""
        terms = [self._up_to_date(term.at(at), lanes) for term in self.terms]
        if len(terms) == 1:
            return apply(self.op, total, terms[0])
        if total.dtype.is_float:
            return apply("fma", *terms, total)
        return apply("add", apply("mul", *terms), total)

    def _up_to_date(self, term: View, lanes: Lanes) -> View:
        if not self.pending or term.node is not self.pending.weight:
            return term
        changed = self.loops.variable(self.pending.applied(term), lanes)
        self.loops.store(term, changed, lanes)
        return changed

    def _pairwise(self, values: Sequence[View]) -> View:
        if len(values) == 1:
            return values[0]
        half = len(values) // 2
        return apply(self.op, self._pairwise(values[:half]), self._pairwise(values[half:]))
