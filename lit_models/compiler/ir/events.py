"""What event-driven code works on: sparse connections, rings of past spikes, and logs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, load, node
from lit_models.compiler.ir.indices import Axis, Index

_LOGGED_VALUES = 2**22


@dataclass(frozen=True)
class Pattern:
    """A group of synapses. Its tables are buffers that all replicas share.

    A formula for one synapse runs along four axes: the synapse itself, its target, its source, and
    the lag of its delay.
    """

    name: str
    count: int
    targets: int
    sources: int
    lags: range
    is_sorted: bool
    """Whether the synapses lie in the order of their sources, then lags, then targets."""
    arrays: tuple[Node, ...] = ()
    """The weight and the state that have a value for each synapse."""

    @property
    def axes(self) -> tuple[Axis, Axis, Axis, Axis]:
        """Those of the target, the synapse, the source and the lag."""
        sizes = self.targets, self.count, self.sources, self.lags.stop
        return Axis(0, sizes[0]), Axis(1, sizes[1]), Axis(2, sizes[2]), Axis(3, sizes[3])

    def table(self, kind: str, parts: int = 1) -> Node:
        """One of the tables that `runtime/wiring.py` describes and fills."""
        length, most = {
            "target": (self.count, self.targets - 1),
            "source": (self.count, self.sources - 1),
            "lag": (self.count, self.lags[-1]),
            "short_target": (self.count, self.targets - 1),
            "source_starts": (self.sources * len(self.lags) * parts + 1, self.count),
            "synapse_by_source": (self.count, self.count - 1),
            "target_starts": (self.targets + 1, self.count),
            "synapse_by_target": (self.count, self.count - 1),
            "source_by_target": (self.count, self.sources - 1),
            "lag_by_target": (self.count, self.lags[-1]),
        }[kind]
        dtype = DType.INT16 if kind == "short_target" else DType.INT32
        shape = (length,) if length != 1 else ()
        return load(Buffer(Role.WIRING, f"{kind}.{self.name}", shape, dtype, Bounds(0, most)))


def varies(weight: str) -> Node:
    """0 for as long as a group's synapses have one weight, so that the first stands for all."""
    return load(Buffer(Role.PENDING, f"varies.{weight}"))


class Ring(NamedTuple):
    """A history, with a list of the places in each of its slots that are not zero.

    Until lowering, the first axis of `values` counts lags. In memory, lag 0 is in the slot `head`.
    """

    values: Node
    places: Node
    amounts: Node
    """The values at the listed places."""
    lengths: Node
    head: Node

    @classmethod
    def named(cls, name: str, depth: int, size: int) -> "Ring":
        shape = max(2, depth), size  # No axis has the size 1.
        parts = (
            Buffer(Role.HISTORY, name, shape, along=1),
            Buffer(Role.EVENTS, f"places.{name}", shape, DType.INT32, Bounds(0, size - 1), along=1),
            Buffer(Role.EVENTS, f"amounts.{name}", shape, along=1),
            Buffer(Role.EVENTS, f"lengths.{name}", shape[:1], DType.INT32, Bounds(0, size)),
            Buffer(Role.EVENTS, f"head.{name}", (), DType.INT64, Bounds(0, shape[0] - 1)),
        )
        return cls(*map(load, parts))

    @classmethod
    def of(cls, values: Node) -> "Ring | None":
        if values.op != "buffer" or values.detail.role is not Role.HISTORY:
            return None
        return cls.named(values.detail.name, *values.shape)

    @classmethod
    def listing(cls, spikes: View, source: Axis) -> "Ring | None":
        """The ring whose lists say where along the axis this view is not zero, if there is one."""
        ring = cls.of(spikes.node)
        if (
            ring
            and spikes.indices[1] == Index.along(source)
            and spikes.node.shape[1] == source.size
        ):
            return None if source in dict(spikes.indices[0].terms) else ring
        return None


class Log(NamedTuple):
    """The buffers to which timesteps add samples or events. The caller empties them in time."""

    length: Node
    values: Node
    steps: Node | None = None
    """For events, each one's timestep in the chunk."""
    places: Node | None = None

    @classmethod
    def of_samples(cls, name: str, shape: tuple[int, ...]) -> "Log":
        rows = max(2, _LOGGED_VALUES // math.prod(shape))
        values = Buffer(Role.LOG, f"values.{name}", (rows, *shape))
        return cls(_length(name, rows), load(values))

    @classmethod
    def of_events(cls, name: str, size: int) -> "Log":
        rows = max(2 * size, _LOGGED_VALUES)
        kinds = {"values": DType.FLOAT32, "steps": DType.INT32, "places": DType.INT32}
        parts = (Buffer(Role.LOG, f"{k}.{name}", (rows,), dtype) for k, dtype in kinds.items())
        return cls(_length(name, rows), *map(load, parts))

    @property
    def rows(self) -> int:
        return self.values.shape[0]


def _length(name: str, rows: int) -> Node:
    return load(Buffer(Role.LOG, f"length.{name}", (), DType.INT64, Bounds(0, rows)))


def listed(x: View, along: Axis) -> Node:
    """The places along an axis at which a view is not zero."""
    own = {along.number: Index.along(Axis(0, along.size))}
    return node("nonzero", DType.INT32, (along.size,), [x.at(own)])


def list_for(trigger: View, pattern: Pattern) -> View | None:
    """The list of a trigger's places that a timestep must make, if it needs one."""
    if Ring.listing(trigger, pattern.axes[2]) or len(trigger.axes) > 1:
        return None
    (axis,) = trigger.axes
    return View(listed(trigger, axis), (Index.along(axis),))


def deliver(pattern: Pattern, value: View, trigger: View) -> View:
    """Each target's sum of a value over its synapses. It is zero where the source's trigger is."""
    args = [value, trigger, *filter(None, [list_for(trigger, pattern)])]
    sizes = [axis.size for axis in pattern.axes]
    return node("deliver", DType.FLOAT32, sizes[:1], args, sizes[1:], pattern).whole
