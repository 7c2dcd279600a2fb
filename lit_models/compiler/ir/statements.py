"""What a timestep does: statements on whole arrays, and the loops that they are lowered to."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.events import Log, Pattern, Ring, list_for, listed
from lit_models.compiler.ir.formulas import Node, View, apply, load, node
from lit_models.compiler.ir.indices import Axis, Index, axes_of
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.rewriting import Rewrite, rewritten

SMALLEST_DEFERRED = 500
"""In floats. A smaller matrix stays in the first cache, where a pass over it costs little."""
STEP = node("argument", DType.INT64, detail="step").whole
"""The timestep's place in its chunk."""
REPEATED = node("argument", DType.INT64, detail="repeated").whole
"""1 if the timestep before, in this chunk, ran this very code."""
FAILURE = Buffer(Role.FAILURE, "", (2,), DType.INT64)


class Active(NamedTuple):
    """The places along an axis at which a statement has anything to do."""

    axis: Axis | None
    """None where one number decides on the whole statement."""
    places: Node


class Pending(NamedTuple):
    """The buffers in which `weight += outer(rows, columns)` waits to be applied."""

    weight: Node
    rows: Node
    columns: Node
    waits: Node
    """1 while the change is still to be applied."""

    @classmethod
    def of(cls, weight: Node) -> "Pending | None":
        """The buffers that a large matrix of weights has, whether or not a timestep uses them."""
        if weight.op != "buffer" or weight.detail.role is not Role.WEIGHT:
            return None
        if len(weight.shape) != 2 or math.prod(weight.shape) < SMALLEST_DEFERRED:
            return None
        shapes = {"rows": weight.shape[:1], "columns": weight.shape[1:], "waits": ()}
        parts = (Buffer(Role.PENDING, f"{k}.{weight.detail.name}", n) for k, n in shapes.items())
        return cls(weight, *map(load, parts))

    def applied(self, element: View) -> View:
        """An element of the weight, with the change added."""
        row, column = element.indices
        return apply("fma", View(self.rows, (row,)), View(self.columns, (column,)), element)


# Statements on whole arrays. A formula's buffers stand for what they held when the timestep began.


@dataclass(frozen=True)
class Assign:
    """Write buffers of one shape. An element's values are all computed before any is written."""

    targets: tuple[Node, ...]
    values: tuple[View, ...]
    change: View | None = None
    """Where this is zero, the statement may be left out."""
    only: Active | None = None
    defers: Node | None = None
    """The weight whose change these values stand for."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        return axes_of(self.targets[0].shape)


@dataclass(frozen=True)
class Compute:
    """Put a node in memory, from which later statements read it."""

    node: Node
    only: Active | None = None
    overwrites: Node | None = None
    """The array whose memory it takes over. It is the one that a scatter starts from."""
    applies: Pending | None = None
    """A change that it applies to each element of a weight, as it reads that."""


@dataclass(frozen=True)
class Update:
    """Write the synapses at which any trigger is not zero. The values leave the others as they are.

    The values run along the pattern's axes, and each trigger along those of a source or a target.
    """

    pattern: Pattern
    targets: tuple[Node, ...]
    values: tuple[View, ...]
    triggers: tuple[View, ...]


@dataclass(frozen=True)
class Push:
    """Make a vector lag 0 of a history, and all that was there one timestep older."""

    ring: Ring
    value: View

    @property
    def places(self) -> Node:
        return listed(self.value, Axis(0, self.ring.values.shape[1]))


@dataclass(frozen=True)
class Record:
    """Add an array to a log, or as events the places at which a vector is not zero."""

    log: Log
    value: View
    shape: tuple[int, ...]

    @property
    def places(self) -> Node | None:
        return self.log.places and listed(self.value, Axis(0, self.shape[0]))


@dataclass(frozen=True)
class Assert:
    """End the timestep with an error, if a truth value holds."""

    fails: View
    message: str


@dataclass(frozen=True)
class Apply:
    """Apply the change that is waiting for a weight, if there is one."""

    pending: Pending


@dataclass(frozen=True)
class Once:
    """Statements whose results hold for as long as timesteps of this kind repeat."""

    body: tuple["Statement", ...]


# Loops. A formula's buffers stand for what they hold now, and its indices count loops and lanes.


class Lanes(NamedTuple):
    width: int
    used: int
    """The others are past the end of a row. They may hold anything."""


SCALAR = Lanes(1, 1)


class Variable(NamedTuple):
    """The detail of a node that stands for a register."""

    number: int
    width: int
    bounds: Bounds | None = None


@dataclass(frozen=True)
class Nest:
    """The loops of one statement on whole arrays. Its variables end with it."""

    title: str
    shared: bool
    """Whether every thread has work in it, where there are several, or only the first."""
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Loop:
    """Run the body for each value of the axis below `count`, which may come from the data."""

    axis: Axis
    count: View
    body: tuple["Statement", ...]
    start: View | None = None
    """The first value, if that is not 0."""


@dataclass(frozen=True)
class If:
    test: View
    body: tuple["Statement", ...]
    otherwise: tuple["Statement", ...] = ()


@dataclass(frozen=True)
class Let:
    """Make a whole number from the data an axis, so that later statements can index with it."""

    axis: Axis
    value: View


@dataclass(frozen=True)
class Set:
    variable: Node
    value: View
    lanes: Lanes
    masked: bool = False
    """Whether the lanes that are not used keep their values."""


@dataclass(frozen=True)
class Combine:
    """Set lane k of a variable to all lanes of part k, combined by an operation."""

    variable: Node
    op: str
    parts: tuple[View, ...]


@dataclass(frozen=True)
class Store:
    """Write elements of buffers. All the values are computed before any is written."""

    targets: tuple[View, ...]
    values: tuple[View, ...]
    lanes: Lanes
    ends_row: bool = True
    """Whether what follows the used lanes is padding, in a buffer that has any."""


@dataclass(frozen=True)
class Append:
    """Add the places of the lanes in which a test holds to a list, and count them in a variable."""

    places: Node
    length: Node
    test: View
    first: Index
    """The place of the first lane."""
    lanes: Lanes


@dataclass(frozen=True)
class Prefetch:
    """Ask for the memory of some elements, from this one on, which will soon be read."""

    first: View
    count: int


@dataclass(frozen=True)
class Return:
    pass


@dataclass(frozen=True)
class Barrier:
    """Wait until all threads are here."""


ArrayStatement = Assign | Compute | Update | Push | Record | Assert | Apply | Once
LoopStatement = (
    Nest | Loop | If | Let | Set | Combine | Store | Append | Prefetch | Return | Barrier
)
Statement = ArrayStatement | LoopStatement


@dataclass(frozen=True)
class Timestep:
    statements: tuple[Statement, ...]
    packing: Packing
    ordered: bool = False
    """Until it is ordered, its statements all happen at once."""
    patterns: tuple[Pattern, ...] = ()

    def with_statements(self, statements: Iterable[Statement]) -> "Timestep":
        return replace(self, statements=tuple(statements))

    def rewritten(self, rewrite: Rewrite) -> "Timestep":
        """Rewrite the formulas of its statements, as long as none names a node to compute."""
        changes = [s.change.node for s in self.statements if isinstance(s, Assign) and s.change]
        new = rewritten([*self.roots, *changes], rewrite)

        def changed(statement: Statement) -> Statement:
            if isinstance(statement, Assign):
                values, change = tuple(map(new, statement.values)), statement.change
                return replace(statement, values=values, change=change and new(change))
            if isinstance(statement, Update):
                values, triggers = tuple(map(new, statement.values)), map(new, statement.triggers)
                return replace(statement, values=values, triggers=tuple(triggers))
            if isinstance(statement, Push | Record):
                return replace(statement, value=new(statement.value))
            if isinstance(statement, Assert):
                return replace(statement, fails=new(statement.fails))
            return statement

        return self.with_statements(map(changed, self.statements))

    @property
    def roots(self) -> list[Node]:
        """The nodes that its statements name."""
        return [view.node for statement in walk(self.statements) for view in reads(statement)]


def walk(statements: Iterable[Statement]) -> Iterator[Statement]:
    """Each statement, and then those within it."""
    for statement in statements:
        yield statement
        if isinstance(statement, Once | Nest | Loop | If):
            yield from walk(statement.body)
        if isinstance(statement, If):
            yield from walk(statement.otherwise)


def reads(statement: Statement) -> tuple[View, ...]:
    """The formulas of a statement itself, without those of any body."""
    match statement:
        case Assign(values=values, only=only):
            return (*values, only.places.whole) if only else values
        case Compute(node=computed, only=only):
            return (computed.whole, only.places.whole) if only else (computed.whole,)
        case Update(pattern, _, values, triggers):
            lists = (list_for(trigger, pattern) for trigger in triggers)
            return *values, *triggers, *filter(None, lists)
        case Push(value=value, places=places) | Record(value=value, places=places):
            return (value, places.whole) if places else (value,)
        case Loop(count=count, start=start):
            return (count, start) if start else (count,)
        case Assert(fails=value) | Let(value=value) | Set(value=value) | Prefetch(first=value):
            return (value,)
        case If(test=test) | Append(test=test):
            return (test,)
        case Combine(parts=values) | Store(values=values):
            return values
    return ()


def writes(statement: Statement) -> tuple[Node, ...]:
    """The arrays whose old content a statement on whole arrays destroys."""
    match statement:
        case Assign(targets=targets) | Update(targets=targets):
            return targets
        case Push(ring):
            return (ring.values,)
        case Compute(overwrites=Node() as array):
            return (array,)
    return ()


def stored_buffers(body: Iterable[Statement]) -> set[Node]:
    """The buffers that some loops write."""
    stored: set[Node] = set()
    for statement in walk(body):
        if isinstance(statement, Store):
            stored.update(target.node for target in statement.targets)
        elif isinstance(statement, Append):
            stored.add(statement.places)
    return stored


def is_updated(x: Node) -> bool:
    """Whether it is a state as this timestep leaves it."""
    return x.op == "buffer" and x.detail.updated


def as_before(buffer: Node) -> Node:
    """The same buffer, as the timestep finds it."""
    return load(replace(buffer.detail, updated=False))
