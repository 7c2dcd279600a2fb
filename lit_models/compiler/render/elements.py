"""Writes the instructions for one vector of an array's elements: loads, formulas and stores."""

from collections.abc import Callable, Sequence
from functools import cache

from impression_native.assembly import INDEX, Assembly, Type, Value
from lit_models.compiler.ir.buffers import Buffer, DType
from lit_models.compiler.ir.formulas import Node, View
from lit_models.compiler.ir.indices import LANE, Axis, Index
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import SCALAR, Lanes
from lit_models.compiler.render.functions import FUNCTIONS, converted

_IN_REGISTERS = {
    DType.BOOL: "i1",
    DType.INT16: "i16",
    DType.INT32: "i32",
    DType.INT64: "i64",
    DType.FLOAT32: "float",
    DType.FLOAT64: "double",
}
_IN_MEMORY = _IN_REGISTERS | {DType.BOOL: "i32"}


class Elements:
    def __init__(self, code: Assembly, packing: Packing, start: Callable[[Buffer], Value]) -> None:
        self.code, self._start, self._layout = code, start, cache(packing.layout)
        self._padding = packing.lanes
        self.axes: dict[Axis, Value] = {}
        self.variables: dict[Node, Value] = {}
        self.written: set[Node] = set()
        """The buffers that the open loops write. Any other may be read ahead of those loops."""
        self._known: dict[tuple[View, Lanes], Value] = {}

    def start_statement(self) -> None:
        self._known.clear()

    def value(self, view: View, lanes: Lanes) -> Value:
        if (view, lanes) not in self._known:
            self._known[view, lanes] = self._computed(view, lanes)
        return self._known[view, lanes]

    def _computed(self, view: View, lanes: Lanes) -> Value:
        kind = Type(_IN_REGISTERS[view.dtype], _width(lanes))
        match view.op:
            case "constant":
                return self.code.constant(kind, view.number)
            case "variable" | "argument":
                held = self.variables[view.node]
                return held if held.type.lanes else held.spread(kind.lanes)
            case "position":
                return self._position(view.indices[0], kind)
            case "buffer":
                return self._load(view.node, self._offset(view), lanes)
            case "gather":
                return self._gather(view, lanes)
        args = [self.value(operand, lanes) for operand in view.operands]
        return converted(args[0], kind) if view.op == "cast" else FUNCTIONS[view.op](*args)

    def store(self, target: View, value: Value, lanes: Lanes, ends_row: bool) -> None:
        element, offset = _IN_MEMORY[target.dtype], self._offset(target)
        address, step = self._address(target.node, offset), _step(offset)
        value = converted(value, value.type.of(element))
        if step == 1 and lanes.width > 1:
            spills = ends_row and self._layout(target.node.detail).padded
            address.store(value if spills else _resized(value, lanes.used))
        else:
            for lane in range(lanes.used):
                address.at(lane * step, element).store(value.lane(lane))

    def address(self, element: View) -> Value:
        return self._address(element.node, self._offset(element))

    def number(self, index: Index) -> Value:
        """An index's value in the first lane."""
        number = self.code.constant(INDEX, index.offset)
        for axis, factor in index.terms:
            if axis != LANE:
                number = number + self.axes[axis] * factor
        return number

    def index(self, number: Value) -> Value:
        return converted(number, INDEX)

    def _position(self, index: Index, kind: Type) -> Value:
        first = converted(self.number(index), Type(kind.element)).spread(kind.lanes)
        if not (step := _step(index)):
            return first
        return first + self.code.constant(kind, [lane * step for lane in range(kind.lanes)])

    def _offset(self, view: View) -> Index:
        strides = self._layout(view.node.detail).strides
        return Index.weighted(zip(view.indices, strides, strict=True))

    def _address(self, array: Node, offset: Index, extra: Sequence[Value] = ()) -> Value:
        """The address of the first lane. `extra` has further offsets, which come from the data."""
        address, element = self._start(array.detail), _IN_MEMORY[array.dtype]
        for axis, factor in offset.terms:
            if axis != LANE:
                address = address.at(self.axes[axis] * factor, element)
        for part in extra:
            address = address.at(part, element)
        return address.at(offset.offset, element)

    def _load(self, array: Node, offset: Index, lanes: Lanes, extra: Sequence[Value] = ()) -> Value:
        address, step = self._address(array, offset, extra), _step(offset)
        if step == 0:
            return self._read(array, address, 0).spread(_width(lanes))
        if step == 1:
            is_padded = self._layout(array.detail).padded and lanes.width <= self._padding
            count = lanes.width if is_padded else lanes.used
            return _resized(self._read(array, address, count), lanes.width)
        addresses = (address.at(k * step, _IN_MEMORY[array.dtype]) for k in range(lanes.used))
        return self.code.vector([self._read(array, at, 0) for at in addresses], lanes.width)

    def _read(self, array: Node, address: Value, count: int) -> Value:
        stored = address.load(
            Type(_IN_MEMORY[array.dtype], count), steady=array not in self.written
        )
        return stored.differs(0) if array.dtype is DType.BOOL else stored

    def _gather(self, view: View, lanes: Lanes) -> Value:
        source, *indices = view.operands
        array = source.node
        strides = list(zip(indices, self._layout(array.detail).strides, strict=True))
        offset = Index.weighted((x.indices[0], step) for x, step in strides if x.op == "position")
        computed = [(x, stride) for x, stride in strides if x.op != "position"]
        shared = [self.index(self.value(x, SCALAR)) * n for x, n in computed if LANE not in x.axes]
        varying = [(self.value(x, lanes), n) for x, n in computed if LANE in x.axes]
        if not varying:
            return self._load(array, offset, lanes, shared)
        numbers = []
        for lane in range(lanes.used):
            own = [self.index(index.lane(lane)) * stride for index, stride in varying]
            address = self._address(array, offset.shifted(lane * _step(offset)), [*shared, *own])
            numbers.append(self._read(array, address, 0))
        return self.code.vector(numbers, lanes.width)


def _width(lanes: Lanes) -> int:
    """A single lane is a plain number."""
    return lanes.width if lanes.width > 1 else 0


def _step(index: Index) -> int:
    """How far an index moves from one lane to the next."""
    return dict(index.terms).get(LANE, 0)


def _resized(vector: Value, lanes: int) -> Value:
    if lanes == (had := vector.type.lanes):
        return vector
    return vector.shuffle([min(lane, had) for lane in range(lanes)], vector.like(0))
