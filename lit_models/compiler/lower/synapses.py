"""The loops over the synapses of the neurons that fired.

Each thread takes the synapses onto its own targets, so a target's sum keeps its order.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.events import Pattern, Ring, varies
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, define, position
from lit_models.compiler.ir.indices import Index
from lit_models.compiler.ir.operations import ELEMENTWISE
from lit_models.compiler.lower.histories import slot_of
from lit_models.compiler.lower.loops import Loops, Places

_MOST_SHORT_TARGETS = 2**15
_FEWEST_PREFETCHED, _MOST_PREFETCHED = 50_000, 256
"""Synapses: in a group that outgrows the cache, and of one run."""


class Trigger(NamedTuple):
    spikes: View
    """As it was before lowering, which tells whether a ring lists it."""
    value: View
    """The same, over buffers."""
    places: Places | None


class _Visit(NamedTuple):
    """An index for each of a pattern's axes."""

    target: Index
    synapse: Index
    source: Index
    lag: Index


class _Spike(NamedTuple):
    source: Index
    lag: Index
    amount: View
    """The trigger's value, from wherever that is nearest."""


def deliver(loops: Loops, pattern: Pattern, result: Node, value: View, trigger: Trigger) -> None:
    """Sum a value over each target's synapses."""
    synapse, weight = pattern.axes[1], pattern.arrays[0]
    arrays = {x.node for x in _leaves(value) if synapse in x.axes}

    def add_up(is_uniform: bool) -> None:
        _prefetch(loops, pattern, trigger, [] if is_uniform else arrays)
        loops.copy([result.whole], [constant(0)], result.axes, 0)
        for visit, (term,) in _from_sources(loops, pattern, trigger, [value], is_uniform):
            total = View(result, (visit.target,))
            is_product = term.op == "mul"
            added = apply("fma", *term.operands, total) if is_product else apply("add", total, term)
            loops.store(total, added)

    if arrays != {weight}:
        add_up(is_uniform=False)
        return
    with loops.when(apply("eq", varies(pattern.name).whole, 0)):
        add_up(is_uniform=True)
    with loops.otherwise():
        add_up(is_uniform=False)


def update(
    loops: Loops,
    pattern: Pattern,
    targets: Sequence[Node],
    values: Sequence[View],
    triggers: Sequence[Trigger],
) -> None:
    """Write each synapse that any of the triggers reaches, once."""
    for number, trigger in enumerate(triggers):
        visits = _from_sources if pattern.axes[2] in trigger.spikes.axes else _onto_targets
        for visit, new in visits(loops, pattern, trigger, values):
            with ExitStack() as conditions:
                for earlier in triggers[:number]:
                    fired = cast(earlier.value.at(visit), DType.BOOL)
                    conditions.enter_context(loops.when(apply("xor", fired, True)))
                elements = tuple(View(target, (visit.synapse,)) for target in targets)
                loops.add(ir.Store(elements, tuple(new), ir.SCALAR))


def _from_sources(
    loops: Loops,
    pattern: Pattern,
    trigger: Trigger,
    values: Sequence[View],
    is_uniform: bool = False,
) -> Iterator[tuple[_Visit, list[View]]]:
    """Visit the synapses of the sources that fired. Each comes with the values there."""
    for spike, start, stop in _runs(loops, pattern, trigger):
        for entry in loops.loop(pattern.count, stop, start):
            synapse = entry
            if not pattern.is_sorted:
                synapse = _looked_up(loops, pattern.table("synapse_by_source"), entry)
            target = _looked_up(loops, _table_of_targets(pattern), synapse)
            visit = _Visit(target, Index() if is_uniform else synapse, spike.source, spike.lag)
            fired = trigger.value.at(visit)
            yield visit, [_replaced(value.at(visit), fired, spike.amount) for value in values]


def _prefetch(loops: Loops, pattern: Pattern, trigger: Trigger, arrays: Collection[Node]) -> None:
    """Ask for all the runs at once. Each is far from the last, and would wait for memory alone."""
    if not pattern.is_sorted or pattern.count < _FEWEST_PREFETCHED:
        return
    usual = pattern.count // (pattern.sources * len(pattern.lags) * loops.packing.parts)
    for _, start, _ in _runs(loops, pattern, trigger):
        first = loops.let(apply("min", start, pattern.count - 1), pattern.count)
        for array in _table_of_targets(pattern), *(x for x in pattern.arrays if x in arrays):
            loops.add(ir.Prefetch(View(array, (first,)), min(usual + 12, _MOST_PREFETCHED)))


def _runs(loops: Loops, pattern: Pattern, trigger: Trigger) -> Iterator[tuple[_Spike, View, View]]:
    """Visit each spike at each lag, with where the synapses that it reaches start and stop."""
    parts, lags = loops.packing.parts, pattern.lags
    starts, own = pattern.table("source_starts", parts), loops.own_parts()
    for spike in _spikes(loops, pattern, trigger):
        steps = (spike.source, len(lags) * parts), (spike.lag, parts)
        run = Index.weighted(steps, -lags.start * parts)
        start, stop = (View(starts, (Index.weighted([(run, 1), (part, 1)]),)) for part in own)
        yield spike, start, stop


def _spikes(loops: Loops, pattern: Pattern, trigger: Trigger) -> Iterator[_Spike]:
    """Visit each source and lag at which a trigger is not zero."""
    *_, source_axis, lag_axis = pattern.axes

    def spike(source: Index, lag: Index) -> _Spike:
        value = trigger.value.at({source_axis.number: source, lag_axis.number: lag})
        return _Spike(source, lag, value)

    if ring := Ring.listing(trigger.spikes, source_axis):
        for lag in _lags(loops, pattern):
            age = trigger.spikes.indices[0].at({lag_axis.number: lag})
            slot = loops.let(slot_of(ring, position(age)), ring.values.shape[0])
            for entry in loops.loop(pattern.sources, View(ring.lengths, (slot,))):
                source = loops.let(View(ring.places, (slot, entry)), pattern.sources)
                yield _Spike(source, lag, View(ring.amounts, (slot, entry)))
    elif trigger.places:
        for at in loops.places([source_axis], trigger.places):
            yield from (spike(at[source_axis.number], lag) for lag in _lags(loops, pattern))
    else:
        for lag in _lags(loops, pattern):
            for source in loops.loop(pattern.sources):
                with loops.when(cast(spike(source, lag).amount, DType.BOOL)):
                    yield spike(source, lag)


def _lags(loops: Loops, pattern: Pattern) -> Iterator[Index]:
    for lag in loops.loop(len(pattern.lags)) if len(pattern.lags) > 1 else [Index()]:
        yield lag.shifted(pattern.lags.start)


def _onto_targets(
    loops: Loops, pattern: Pattern, trigger: Trigger, values: Sequence[View]
) -> Iterator[tuple[_Visit, list[View]]]:
    """Visit the synapses onto the targets that fired, through the tables by target."""
    axis, starts = pattern.axes[0], pattern.table("target_starts")
    kinds = ("synapse", "source", "lag")[: 2 + (len(pattern.lags) > 1)]
    tables = [pattern.table(f"{kind}_by_target") for kind in kinds]

    def runs() -> Iterator[tuple[Index, View, View]]:
        for at in loops.places([axis], trigger.places):
            with loops.if_own(target := at[axis.number], axis.size):
                yield target, View(starts, (target,)), View(starts, (target.shifted(1),))

    if pattern.count >= _FEWEST_PREFETCHED:
        for _, start, stop in runs():
            for entry in loops.loop(pattern.count, stop, start):
                synapse = _looked_up(loops, tables[0], entry)
                for array in pattern.arrays:
                    loops.add(ir.Prefetch(View(array, (synapse,)), 1))
                for table in tables[1:]:
                    loops.add(ir.Prefetch(View(table, (entry,)), 1))
    for target, start, stop in runs():
        for entry in loops.loop(pattern.count, stop, start):
            synapse, source, *lag = (_looked_up(loops, table, entry) for table in tables)
            visit = _Visit(target, synapse, source, lag[0] if lag else Index(pattern.lags.start))
            yield visit, [value.at(visit) for value in values]


def _table_of_targets(pattern: Pattern) -> Node:
    return pattern.table("short_target" if pattern.targets <= _MOST_SHORT_TARGETS else "target")


def _looked_up(loops: Loops, table: Node, entry: Index) -> Index:
    return loops.let(View(table, (entry,)), table.detail.bounds.high + 1)


def _leaves(formula: View) -> set[View]:
    """What an elementwise formula is made of."""
    waiting, seen = [formula], set()
    while waiting:
        if (x := waiting.pop()) not in seen:
            seen.add(x)
            waiting += x.operands if x.op in ELEMENTWISE else ()
    return {x for x in seen if x.op not in ELEMENTWISE}


def _replaced(formula: View, old: View, new: View) -> View:
    @cache
    def replaced(x: View) -> View:
        if x == old:
            return new
        if x.op not in ELEMENTWISE or (operands := list(map(replaced, x.operands))) == x.operands:
            return x
        return define(x.op, x.dtype, operands)

    return replaced(formula)
