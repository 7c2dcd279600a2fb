"""Writes the loops over an array. Every sum has a fixed order, which depends only on the shapes."""

from collections.abc import Callable, Sequence
from functools import reduce

from datamodules.primitives.assembly import INDEX, Type, Value
from lit_models.compiler.elements import LANE, ONE, Elements, Lanes
from lit_models.compiler.functions import CHEAP
from lit_models.compiler.graph import REDUCTIONS, Axis, Index, Node
from lit_models.compiler.layout import Packing
from lit_models.compiler.sparsity import Active

At = dict[int, Index]
Sums = list[Value]

_UNROLLED_INSTRUCTIONS = 72
_MOST_SUMS = 13  # With a factor and a weight, they fit in sixteen registers.
_SUMS_IN_FLIGHT = 8  # So many independent multiply-adds hide the latency of each.
_ROWS_AT_ONCE = 8
_COMBINE = {"sum": "add", "product": "mul", "largest": "max", "smallest": "min"}


class Loops:
    def __init__(self, elements: Elements, packing: Packing) -> None:
        self.elements, self.code = elements, elements.code
        self.packing, self.lanes = packing, packing.lanes

    def each_vector(
        self,
        axes: Sequence[Axis],
        along: int,
        cost: int,
        body: Callable[[At, Lanes], None],
        active: Active | None = None,
    ) -> None:
        """Cover the axes with vectors that run along the one at this place.

        Rows go backwards, so as to start with what a product has just left in the cache.
        """
        if not axes:
            return body({}, ONE)
        lane = axes[along]

        rows = [axis for axis in axes if axis != lane]

        def row(at: At, _: Sums) -> Sums:
            if rows and not active:
                first = rows[0]
                at = at | {first.number: Index.weighted([(at[first.number], -1)], first.size - 1)}

            def vector(index: Index, lanes: Lanes, _: int, __: Sums) -> Sums:
                body(at | {lane.number: index}, lanes)
                return []

            return self._vectors(lane.size, _unrolling(cost), vector, [])

        self.nest(rows, {}, row, [], active)
        return None

    def reduction(self, node: Node, along: int, cost: int, active: Active | None) -> None:
        outer, inner = node.axes[: len(node.shape)], node.axes[len(node.shape) :]
        lane = node.axes[along]
        across = lane if lane in outer else outer[self.packing.along(node.shape)] if outer else None

        def rows(at: At, _: Sums) -> Sums:
            if lane in outer and len(inner) == 1 and lane.size > _MOST_SUMS * self.lanes:
                self._sum_long_rows(node, at, lane, inner[0], cost, active)
            elif lane in outer:
                self._sum_rows(node, at, lane, inner, cost, active)
            else:
                self._sum_lanes(node, at, lane, across, cost, active)
            return []

        self.nest([axis for axis in outer if axis != across], {}, rows, [])

    def _sum_rows(
        self,
        node: Node,
        at: At,
        lane: Axis,
        inner: Sequence[Axis],
        cost: int,
        active: Active | None,
    ) -> None:
        """Each lane has a sum of its own. A tile of them stays in registers."""

        def tile(first: Index, size: int) -> None:
            vectors = [
                (at | {lane.number: _in_lanes(first.shifted(i))}, self._lanes(size - i))
                for i in range(0, size, self.lanes)
            ]
            count = len(vectors)
            chains = 1 if active else max(1, min(_SUMS_IN_FLIGHT // count, inner[-1].size // 2))

            def add(where: At, chain: int, sums: Sums) -> Sums:
                sums = list(sums)
                for k, (place, lanes) in enumerate(vectors, chain * count):
                    sums[k] = self._accumulate(node, sums[k], place | where, lanes)
                return sums

            def last_axis(where: At, sums: Sums) -> Sums:
                def term(index: Index, chain: int, sums: Sums) -> Sums:
                    return add(where | {inner[-1].number: index}, chain, sums)

                return self._repeat(inner[-1].size, chains, term, sums)

            sums = [self._start(node)] * (chains * count)
            if active:
                sums = self.nest(inner, {}, lambda where, sums: add(where, 0, sums), sums, active)
            else:
                sums = self.nest(inner[:-1], {}, last_axis, sums)
            for k, (place, lanes) in enumerate(vectors):
                total = _pairwise(CHEAP[_COMBINE[node.op]], sums[k::count])
                self.elements.store(node.whole.at(place), total, lanes)

        vectors = -(-lane.size // self.lanes)
        tiles = -(-vectors // min(_MOST_SUMS, max(2, _unrolling(cost))))
        self._blocks(lane.size, -(-vectors // tiles) * self.lanes, tile)

    def _sum_long_rows(
        self, node: Node, at: At, lane: Axis, inner: Axis, cost: int, active: Active | None
    ) -> None:
        """The same with the sums in memory, so that the matrix is read in the order that it has."""

        def add(rows: Sequence[At]) -> None:
            def vector(index: Index, lanes: Lanes, *_: object) -> Sums:
                result = node.whole.at(place := at | {lane.number: index})
                total = self.elements.reread(result, lanes) if rows else self._start(node)
                for row in rows:
                    total = self._accumulate(node, total, place | row, lanes)
                self.elements.store(result, total, lanes)
                return []

            self._vectors(lane.size, max(2, _unrolling(cost) // (len(rows) + 4)), vector, [])

        def add_row(row: At, _: Sums) -> Sums:
            add([row])
            return []

        def add_block(first: Index, count: int) -> None:
            add([{inner.number: first.shifted(k)} for k in range(count)])

        add([])
        if active:
            self.nest([inner], {}, add_row, [], active)
        else:
            self._blocks(inner.size, _ROWS_AT_ONCE, add_block)

    def _sum_lanes(
        self, node: Node, at: At, lane: Axis, across: Axis | None, cost: int, active: Active | None
    ) -> None:
        """Each result sums whole vectors. As many results as there are lanes are made together."""
        others = [axis for axis in node.axes[len(node.shape) :] if axis != lane]
        combine = CHEAP[_COMBINE[node.op]]

        def block(first: Index, count: int) -> None:
            rows = [
                at | ({across.number: first.shifted(k)} if across else {}) for k in range(count)
            ]
            chains = max(1, min(4, _SUMS_IN_FLIGHT // count, lane.size // (2 * self.lanes)))

            def row(where: At, sums: Sums) -> Sums:
                def add(index: Index, lanes: Lanes, chain: int, sums: Sums) -> Sums:
                    sums = list(sums)
                    for k, place in enumerate(rows, chain % chains * count):
                        place = place | where | {lane.number: index}
                        added = self._accumulate(node, sums[k], place, lanes)
                        sums[k] = _first_lanes(lanes, added, sums[k])
                    return sums

                return self._vectors(lane.size, chains, add, sums)

            sums = self.nest(others, {}, row, [self._start(node)] * (chains * count), active)
            totals = _across_lanes(
                combine, [_pairwise(combine, sums[k::count]) for k in range(count)]
            )
            place = at | ({across.number: _in_lanes(first)} if across else {})
            self.elements.store(node.whole.at(place), totals, Lanes(self.lanes, count))

        self._blocks(across.size if across else 1, self.lanes, block)

    def _start(self, node: Node) -> Value:
        return self.code.constant(Type("float", self.lanes), REDUCTIONS[node.op])

    def _accumulate(self, node: Node, total: Value, at: At, lanes: Lanes) -> Value:
        terms = [self.elements.value(argument.at(at), lanes) for argument in node.args]
        if len(terms) == 2:
            return terms[0].muladd(terms[1], total)
        return CHEAP[_COMBINE[node.op]](total, terms[0])

    def nest(
        self,
        axes: Sequence[Axis],
        at: At,
        body: Callable[[At, Sums], Sums],
        sums: Sums,
        active: Active | None = None,
    ) -> Sums:
        """A plain loop for each axis. Along the active one, it visits only the listed places."""
        if active and (active.axis is None or active.axis == axes[0]):
            listed = self.elements.arrays[active.places].start()

            def visit(i: Value, *sums: Value) -> Sums:
                if not active.axis:
                    return self.nest(axes, at, body, list(sums))
                place = self.elements.variable(listed.at(i + 1, "i64").load(INDEX))
                return self.nest(axes[1:], at | {active.axis.number: place}, body, list(sums))

            return self.code.loop(listed.load(INDEX, steady=True), visit, sums)
        if not axes:
            return body(at, sums)

        def inside(index: Index, _: int, sums: Sums) -> Sums:
            return self.nest(axes[1:], at | {axes[0].number: index}, body, sums, active)

        return self._repeat(axes[0].size, 1, inside, sums)

    def _vectors(
        self, size: int, group: int, body: Callable[[Index, Lanes, int, Sums], Sums], sums: Sums
    ) -> Sums:
        def whole(index: Index, place: int, sums: Sums) -> Sums:
            first = Index.weighted([(index, self.lanes)])
            return body(_in_lanes(first), self._lanes(self.lanes), place, sums)

        count, rest = divmod(size, self.lanes)
        sums = self._repeat(count, group, whole, sums)
        if rest:
            sums = body(_in_lanes(Index(size - rest)), self._lanes(rest), count % group, sums)
        return sums

    def _blocks(self, size: int, block: int, body: Callable[[Index, int], None]) -> None:
        def whole(index: Index, *_: object) -> Sums:
            body(Index.weighted([(index, block)]), block)
            return []

        self._repeat(size // block, 1, whole, [])
        if rest := size % block:
            body(Index(size - rest), rest)

    def _repeat(
        self, count: int, group: int, body: Callable[[Index, int, Sums], Sums], sums: Sums
    ) -> Sums:
        """A loop with `group` copies of the body, which also gets its place among them."""
        rounds = count // group if count >= 2 * group else 0

        def copies(i: Value, *carried: Value) -> Sums:
            first, sums = Index.weighted([(self.elements.variable(i), group)]), list(carried)
            for place in range(group):
                sums = body(first.shifted(place), place, sums)
            return sums

        if rounds:
            sums = self.code.loop(rounds, copies, sums)
        for i in range(rounds * group, count):
            sums = body(Index(i), i % group, sums)
        return sums

    def _lanes(self, left: int) -> Lanes:
        return Lanes(self.lanes, min(left, self.lanes))


def _unrolling(cost: int) -> int:
    return max(1, min(16, _UNROLLED_INSTRUCTIONS // (cost + 2)))


def _in_lanes(first: Index) -> Index:
    return Index.weighted([(first, 1), (Index.along(LANE), 1)])


def _first_lanes(lanes: Lanes, used: Value, others: Value) -> Value:
    if lanes.used == lanes.width:
        return used
    return used.shuffle([k + lanes.width * (k >= lanes.used) for k in range(lanes.width)], others)


def _pairwise(combine: Callable[..., Value], values: Sequence[Value]) -> Value:
    if len(values) <= 2:
        return reduce(combine, values)
    half = len(values) // 2
    return combine(_pairwise(combine, values[:half]), _pairwise(combine, values[half:]))


def _across_lanes(combine: Callable[..., Value], vectors: Sequence[Value]) -> Value:
    """Lane k of the result combines all lanes of vector k.

    Each round halves the vectors. The first two shuffle within fours of lanes, which is fast.
    """
    width = vectors[0].type.lanes
    within = [first + k for first in range(0, width, 4) for k in (0, 2, width, width + 2)]
    between = [first + k for first in range(0, 2 * width, 8) for k in range(4)]
    for level in range(width.bit_length() - 1):
        lanes, distance = (within, 1) if level < 2 else (between, 4)
        pairs = [
            (vectors[k], vectors[min(k + 1, len(vectors) - 1)]) for k in range(0, len(vectors), 2)
        ]
        vectors = [
            combine(a.shuffle(lanes, b), a.shuffle([k + distance for k in lanes], b))
            for a, b in pairs
        ]
    return vectors[0]
