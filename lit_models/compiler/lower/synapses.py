"""The loops over the synapses of the neurons that fired.

Each thread takes the synapses onto its own targets, so a target's sum keeps its order.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.events import Pattern, Ring
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, position
from lit_models.compiler.ir.indices import Index
from lit_models.compiler.lower.histories import slot_of
from lit_models.compiler.lower.loops import At, Loops, Places

_MOST_SHORT_TARGETS = 2**15


class Trigger(NamedTuple):
    spikes: View
    """As it was before lowering, which tells whether a ring lists it."""
    value: View
    """The same, over buffers."""
    places: Places | None


def deliver(loops: Loops, pattern: Pattern, result: Node, value: View, trigger: Trigger) -> None:
    loops.copy([result.whole], [constant(0)], result.axes, 0)
    for at in _from_sources(loops, pattern, trigger):
        total, term = result.whole.at(at), value.at(at)
        is_product = term.op == "mul"
        loops.store(
            total, apply("fma", *term.operands, total) if is_product else apply("add", total, term)
        )


def update(
    loops: Loops,
    pattern: Pattern,
    targets: Sequence[Node],
    values: Sequence[View],
    triggers: Sequence[Trigger],
) -> None:
    """Write each synapse that any of the triggers reaches, once."""
    _, synapse, source, _ = pattern.axes
    for number, trigger in enumerate(triggers):
        visit = _from_sources if source in trigger.spikes.axes else _onto_targets
        for at in visit(loops, pattern, trigger):
            with ExitStack() as conditions:
                for earlier in triggers[:number]:
                    fired = cast(earlier.value.at(at), DType.BOOL)
                    conditions.enter_context(loops.when(apply("xor", fired, True)))
                elements = tuple(View(target, (at[synapse.number],)) for target in targets)
                loops.add(ir.Store(elements, tuple(value.at(at) for value in values), ir.SCALAR))


def _from_sources(loops: Loops, pattern: Pattern, trigger: Trigger) -> Iterator[At]:
    """Visit the synapses of the sources that fired, which lie in a run for each lag."""
    parts, lags = loops.packing.parts, pattern.lags
    starts = pattern.table("source_starts", parts)
    targets = pattern.table("short_target" if pattern.targets <= _MOST_SHORT_TARGETS else "target")
    first_part, last_part = loops.own_parts()
    for source, lag in _spikes(loops, pattern, trigger):
        run = Index.weighted([(source, len(lags) * parts), (lag, parts)], -lags.start * parts)
        start, stop = (
            View(starts, (Index.weighted([(run, 1), (part, 1)]),))
            for part in (first_part, last_part)
        )
        for entry in loops.loop(pattern.count, stop, start):
            synapse = entry
            if not pattern.is_sorted:
                synapse = _looked_up(loops, pattern.table("synapse_by_source"), entry)
            yield dict(enumerate([_looked_up(loops, targets, synapse), synapse, source, lag]))


def _spikes(loops: Loops, pattern: Pattern, trigger: Trigger) -> Iterator[tuple[Index, Index]]:
    """Visit each source and lag at which a trigger is not zero."""
    *_, source_axis, lag_axis = pattern.axes
    if ring := Ring.listing(trigger.spikes, source_axis):
        for lag in _lags(loops, pattern):
            age = trigger.spikes.indices[0].at({lag_axis.number: lag})
            slot = loops.let(slot_of(ring, position(age)), ring.values.shape[0])
            for entry in loops.loop(pattern.sources, View(ring.lengths, (slot,))):
                yield loops.let(View(ring.places, (slot, entry)), pattern.sources), lag
    elif trigger.places:
        for at in loops.places([source_axis], trigger.places):
            yield from ((at[source_axis.number], lag) for lag in _lags(loops, pattern))
    else:
        for lag in _lags(loops, pattern):
            for source in loops.loop(pattern.sources):
                value = trigger.value.at({source_axis.number: source, lag_axis.number: lag})
                with loops.when(cast(value, DType.BOOL)):
                    yield source, lag


def _lags(loops: Loops, pattern: Pattern) -> Iterator[Index]:
    lags = pattern.lags
    yield from (
        lag.shifted(lags.start) for lag in (loops.loop(len(lags)) if lags[1:] else [Index()])
    )


def _onto_targets(loops: Loops, pattern: Pattern, trigger: Trigger) -> Iterator[At]:
    """Visit the synapses onto the targets that fired, through the tables by target."""
    axis, starts = pattern.axes[0], pattern.table("target_starts")
    for at in loops.places([axis], trigger.places):
        target = at[axis.number]
        start, stop = View(starts, (target,)), View(starts, (target.shifted(1),))
        with loops.if_own(target, axis.size):
            for entry in loops.loop(pattern.count, stop, start):
                synapse = _looked_up(loops, pattern.table("synapse_by_target"), entry)
                source = _looked_up(loops, pattern.table("source_by_target"), entry)
                lag = Index(pattern.lags.start)
                if len(pattern.lags) > 1:
                    lag = _looked_up(loops, pattern.table("lag_by_target"), entry)
                yield dict(enumerate([target, synapse, source, lag]))


def _looked_up(loops: Loops, table: Node, entry: Index) -> Index:
    return loops.let(View(table, (entry,)), table.detail.bounds.high + 1)
