"""The loops that find the smallest values in order, with a heap of as many as are wanted."""

from lit_models.compiler.ir.bounds import bounds_of_type
from lit_models.compiler.ir.buffers import Bounds, DType
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, position
from lit_models.compiler.ir.indices import Index
from lit_models.compiler.lower.loops import Loops


def least(loops: Loops, node: Node, result: Node, keys: View) -> None:
    """Keep the smallest keys so far in a heap, whose root is the largest of them."""
    *rows, ranks, along = node.axes
    heap = _Heap(loops, ranks.size, node.dtype)
    for row in loops.places(rows):
        heap.fill()
        root = loops.variable(heap.at(Index()))
        for index in loops.loop(along.size):
            key = loops.variable(keys.at(row | {along.number: index}))
            with loops.when(apply("lt", key, root)):
                heap.replace_root(key)
                loops.set(root, heap.at(Index()))
        for taken in loops.loop(ranks.size):
            rank = taken.scaled(-1).shifted(ranks.size - 1)
            loops.store(result.whole.at(row | {ranks.number: rank}), heap.at(Index()))
            heap.replace_root(heap.lowest)


class _Heap:
    """A full binary tree, whose spare places hold the lowest number. No branch depends on a key."""

    def __init__(self, loops: Loops, size: int, dtype: DType) -> None:
        self.loops, self.size, self.depth = loops, size, size.bit_length() - 1
        self.room = 2 ** (self.depth + 1) - 1
        self.keys = loops.scratch((self.room,), dtype)
        self.lowest, self.highest = (constant(end, dtype) for end in bounds_of_type(dtype))

    def at(self, place: Index) -> View:
        return View(self.keys, (place,))

    def fill(self) -> None:
        is_used = apply("lt", position(self.keys.whole.indices[0]), self.size)
        start = apply("where", is_used, self.highest, self.lowest)
        self.loops.copy([self.keys.whole], [start], self.keys.axes, 0)

    def replace_root(self, key: View) -> None:
        """Go down along the larger children. Each moves up, until the key fits between two."""
        loops = self.loops
        place = loops.variable(constant(0, DType.INT64), bounds=Bounds(0, self.room - 1))
        above = loops.variable(self.highest)
        for _ in loops.loop(self.depth):
            parent = loops.let(apply("min", place, self.room // 2 - 1), self.room // 2)
            left, right = (self.at(parent.scaled(2).shifted(k)) for k in (1, 2))
            larger = loops.variable(apply("max", left, right))
            goes_right = cast(apply("lt", left, right), DType.INT64)
            loops.set(place, apply("add", position(parent.scaled(2).shifted(1)), goes_right))
            loops.store(self.at(parent), apply("max", larger, apply("min", key, above)))
            loops.set(above, larger)
        loops.store(self.at(loops.let(place, self.room)), apply("min", key, above))
