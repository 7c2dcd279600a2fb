"""Prints a lowered timestep as a function in LLVM's assembly language. It decides nothing."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from impression_native.assembly import INDEX, POINTER, Assembly, Type, Value
from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import Buffer, Role
from lit_models.compiler.ir.formulas import Node
from lit_models.compiler.ir.layout import rounded_up
from lit_models.compiler.render.elements import Elements
from lit_models.compiler.render.functions import FUNCTIONS

SCRATCH = "scratch"
CACHE_LINE = 64  # Bytes.
THREAD_FIELDS = "first_part", "last_part", "barrier"
"""What a thread is told, in 8 bytes each: its parts of a long vector, and a function's address."""


class Location(NamedTuple):
    """A place in one of the caller's regions of memory."""

    region: str
    offset: int
    """In bytes."""


class Code(NamedTuple):
    """A timestep's function.

    It takes a row of addresses, the timestep's place in its chunk, the address of its noise,
    whether the timestep before ran this very function, and the address of `THREAD_FIELDS`.
    """

    text: str
    addresses: list[str | Buffer]
    """What the row must hold after the function's own address: regions, and single buffers."""
    scratch_bytes: int


def render(timestep: ir.Timestep, locations: Mapping[Buffer, Location]) -> Code:
    """Temporaries lie in `SCRATCH`. Other buffers with no location get an address each."""
    renderer = _Renderer(timestep, locations)
    renderer.block(timestep.statements)
    return Code(str(renderer.code), renderer.addresses, renderer.scratch_bytes)


class _Renderer:
    def __init__(self, timestep: ir.Timestep, locations: Mapping[Buffer, Location]) -> None:
        self.code = Assembly(
            addresses=POINTER, step=INDEX, noise=POINTER, repeated=INDEX, thread=POINTER
        )
        self.packing, self.locations = timestep.packing, dict(locations)
        self.addresses: list[str | Buffer] = []
        self.scratch_bytes = 0
        self.elements = Elements(self.code, self.packing, self._start)
        _, step, _, repeated, self.thread = self.code.arguments
        self.elements.variables |= {ir.STEP.node: step, ir.REPEATED.node: repeated}

    def _start(self, buffer: Buffer) -> Value:
        """The address of a buffer's first element in this timestep."""
        row, step, noise, *_ = self.code.arguments
        if buffer.role is Role.THREAD:
            return self.thread.at(THREAD_FIELDS.index(f"{buffer.name}_part"), "i64")
        if buffer.role is Role.NOISE:
            return noise
        if buffer.role is Role.TEMPORARY and buffer not in self.locations:
            self.locations[buffer] = Location(SCRATCH, self.scratch_bytes)
            self.scratch_bytes += rounded_up(self.packing.bytes_for(buffer), CACHE_LINE)
        region, offset = self.locations.get(buffer, (buffer, 0))
        if region not in self.addresses:
            self.addresses.append(region)
        start = row.at(1 + self.addresses.index(region), "ptr").load(POINTER, steady=True)
        if buffer.role.is_series:
            start = start.at(step * self.packing.bytes_for(buffer), "i8")
        return start.at(offset, "i8")

    def block(self, statements: Iterable[ir.Statement]) -> None:
        for statement in statements:
            self.elements.start_statement()
            self._statement(statement)

    def _statement(self, statement: ir.Statement) -> None:
        elements, value = self.elements, self.elements.value
        match statement:
            case ir.Nest(title, _, body):
                self.code.forget()
                self.code.comment(title)
                elements.written = ir.stored_buffers(body)
                outside = dict(elements.variables)
                self.block(body)
                elements.variables = outside
            case ir.Loop(axis, count, body, start):
                changed, last = (
                    self._changed_variables(body),
                    elements.index(value(count, ir.SCALAR)),
                )
                first = elements.index(value(start, ir.SCALAR)) if start else 0

                def repeat(index: Value, *carried: Value) -> list[Value]:
                    elements.axes[axis] = index
                    return self._run(body, changed, carried)

                results = self.code.loop(last, repeat, self._values(changed), first)
                elements.variables.update(zip(changed, results, strict=True))
            case ir.If(test, body, otherwise):
                changed = self._changed_variables([*body, *otherwise])
                run = partial(self._run, variables=changed, start=self._values(changed))
                branches = partial(run, body), partial(run, otherwise)
                results = self.code.branch(value(test, ir.SCALAR), *branches)
                elements.variables.update(zip(changed, results, strict=True))
            case ir.Let(axis, number):
                elements.axes[axis] = elements.index(value(number, ir.SCALAR))
            case ir.Set(variable, new, lanes, masked):
                vector = value(new, lanes)
                if masked:
                    vector = _first_lanes(lanes, vector, elements.variables[variable])
                elements.variables[variable] = vector
            case ir.Combine(variable, op, parts):
                full = ir.Lanes(variable.detail.width, variable.detail.width)
                vectors = [value(part, full) for part in parts]
                elements.variables[variable] = _across_lanes(FUNCTIONS[op], vectors)
            case ir.Store(targets, values, lanes, ends_row):
                for target, vector in zip(targets, [value(x, lanes) for x in values], strict=True):
                    elements.store(target, vector, lanes, ends_row)
            case ir.Append():
                self._append(statement)
            case ir.Prefetch(first, count):
                size = first.dtype.stored.itemsize * count
                hints = [self.code.constant(Type("i32"), k) for k in (0, 3, 1)]  # Data, to keep.
                for offset in range(0, size, CACHE_LINE):
                    self.code.call(
                        "llvm.prefetch.p0", elements.address(first).at(offset, "i8"), *hints
                    )
            case ir.Barrier():
                barrier = self.thread.at(THREAD_FIELDS.index("barrier"), "ptr").load(POINTER)
                self.code.call(barrier, self.thread)
            case ir.Return():
                self.code.leave()
            case _:
                raise TypeError(f"{type(statement).__name__} was not lowered")

    def _changed_variables(self, body: Iterable[ir.Statement]) -> list[Node]:
        """The variables from outside a body that it sets."""
        setters = (s for s in ir.walk(body) if isinstance(s, ir.Set | ir.Append))
        variables = (s.variable if isinstance(s, ir.Set) else s.length for s in setters)
        return [x for x in dict.fromkeys(variables) if x in self.elements.variables]

    def _values(self, variables: Iterable[Node]) -> list[Value]:
        return [self.elements.variables[variable] for variable in variables]

    def _run(
        self, body: Iterable[ir.Statement], variables: Sequence[Node], start: Sequence[Value]
    ) -> list[Value]:
        """Write a body that finds these values in the variables. Returns what it leaves there."""
        self.elements.variables.update(zip(variables, start, strict=True))
        self.block(body)
        return self._values(variables)

    def _append(self, append: ir.Append) -> None:
        """Go through the bits of the test's mask, from the lowest."""
        elements, lanes = self.elements, append.lanes
        mask = elements.value(append.test, lanes).convert("bitcast", Type(f"i{lanes.width}"))
        mask = mask.convert("zext", INDEX) & (2**lanes.used - 1)
        places, first = self._start(append.places.detail), elements.number(append.first)

        def add(_: Value, length: Value, left: Value) -> list[Value]:
            zero_is_poison = self.code.constant(Type("i1"), True)
            place = first + left.intrinsic("cttz", zero_is_poison)
            places.at(length, "i32").store(place.convert("trunc", "i32"))
            return [length + 1, left & (left - 1)]

        length = elements.variables[append.length]
        results = self.code.loop(mask.intrinsic("ctpop"), add, [length, mask])
        elements.variables[append.length] = results[0]


def _first_lanes(lanes: ir.Lanes, used: Value, others: Value) -> Value:
    return used.shuffle([k + lanes.width * (k >= lanes.used) for k in range(lanes.width)], others)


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
