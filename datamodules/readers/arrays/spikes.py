"""Spike times, from whatever holds them, as counts in bins."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from datamodules.readers import clocks
from datamodules.readers.arrays.scratch import scratch_array
from datamodules.readers.arrays.timing import rate_beside
from datamodules.readers.arrays.variable import EMPTY, Numbers, Other, Variable, pieces, split_name
from datamodules.readers.lists import (
    are_events,
    could_be_units,
    is_irregular,
    is_sorted,
    names_a_key,
    names_a_site,
    names_a_unit,
)
from datamodules.readers.options import LEAST_ROWS, ReadingOptions

COUNTED = "Counted spikes"
"""How the note on the bins begins."""
Train = tuple[int, int, np.ndarray]
"""A trial's number, a unit's position and its spike times."""

_LONGEST_SILENT_START = 60.0
_MOST_COUNTS = 10**10
_LEAST_USUAL_RATE = 0.02


def counted(
    name: str,
    units: Sequence[str],
    trains: Callable[[], Iterable[Train]],
    options: ReadingOptions,
    seconds: float | None,
    observed: Sequence[np.ndarray] = (),
) -> Variable:
    """`seconds` is the times' unit, if it is known. `observed` has each unit's [start, stop]s."""
    spans: dict[int, tuple[float, float]] = {}
    total, whole = 0, True
    for trial, _, times in trains():
        if len(times := times[np.isfinite(times)].astype(float)):
            low, high = spans.get(trial, (math.inf, -math.inf))
            spans[trial] = min(low, times.min()), max(high, times.max())
            total, whole = total + len(times), whole and bool((times == np.rint(times)).all())
    if not spans:
        return Other(name, EMPTY)
    seconds = 1 / options.sample_rate if options.sample_rate else seconds
    if seconds is None and whole:
        return Other(
            name,
            "holds spike times as whole numbers, and does not say of what.\n"
            "Give --data.sample_rate: the recording's in Hz, or 1000 for milliseconds.",
            size=total,
        )
    unit, width = seconds or 1.0, options.bin_seconds

    def bins_of(times: np.ndarray) -> np.ndarray:
        # The nudge keeps a spike on an edge, such as 0.06 / 0.02, out of the bin before.
        return np.floor(times[np.isfinite(times)].astype(float) * unit / width + 1e-9)

    numbers = sorted(spans)
    firsts, lasts = bins_of(np.array([spans[trial] for trial in numbers])).reshape(-1, 2).T
    if lasts.max() - firsts.min() < 3 * np.median(lasts - firsts):  # Trials share one clock.
        firsts[:], lasts[:] = firsts.min(), lasts.max()
    # Rows line up with the session's clock, unless that would begin with a long silence.
    if len(spans) == 1 and 0 < firsts[0] * width <= _LONGEST_SILENT_START:
        firsts[0] = 0
    if (steps := (lasts - firsts + 1).sum()) * len(units) > _MOST_COUNTS:
        return Other(
            name,
            f"has spikes that span {steps:,.0f} bins of {width:g} s, which is too many.\n"
            "Give a wider --data.bin_seconds, or the times' unit with --data.sample_rate.",
            size=total,
        )
    edges = np.r_[0, np.cumsum(lasts - firsts + 1)].astype(np.int64)
    shape, shift = (
        (int(edges[-1]), len(units)),
        dict(zip(numbers, edges[:-1] - firsts, strict=True)),
    )

    def trial_of(rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, rows, side="right") - 1

    def time_of(rows: np.ndarray) -> np.ndarray:
        return np.asarray((rows - edges[trial_of(rows)] + firsts[trial_of(rows)]) * width)

    def seen(rows: np.ndarray) -> np.ndarray:
        return np.transpose([within(time_of(rows) + width / 2, spans) for spans in observed])

    def read(_: int) -> Iterator[np.ndarray]:
        counts, done = scratch_array(shape, np.uint32, "F"), 0
        for trial, column, train in trains():
            bins, spikes = np.unique(bins_of(train) + shift.get(trial, 0), return_counts=True)
            counts[bins.astype(np.int64), column] += spikes.astype(np.uint32)
        for piece in pieces(counts, 0):
            rows, done = np.arange(done, done + len(piece)), done + len(piece)
            yield np.where(seen(rows), piece, np.nan) if observed else piece

    notes = [f"{COUNTED} in bins of {width:g} s, from {firsts[0] * width:.12g} s."]
    if (rate := total / len(units) / (shape[0] * width)) < _LEAST_USUAL_RATE:
        notes.append(
            f"warning: a unit fires only once in {1 / rate:,.0f} s. If the times are not in "
            "seconds, give --data.sample_rate, such as 1000 for milliseconds."
        )
    found = Numbers(name, shape, read, True, lambda: units, lambda: notes, time_of, plain=True)
    if len(spans) > 1:
        return replace(found, trials=lambda rows: np.take(numbers, trial_of(rows)))
    if not observed:
        return found
    enough, who = (np.any, "no") if options.missing == "mask" else (np.all, "not every")
    return replace(
        found, kept=lambda rows: enough(seen(rows), axis=1), why=f"{who} unit was observed"
    )


def within(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each time is in some [start, stop). The spans may overlap."""
    starts, stops = np.sort(np.reshape(spans, (-1, 2)), axis=0).T
    return np.searchsorted(starts, times, "right") > np.searchsorted(stops, times, "right")


def from_trains(
    name: str,
    units: Sequence[str],
    trains: Sequence[np.ndarray],
    options: ReadingOptions,
    seconds: float | None,
    observed: Sequence[np.ndarray] = (),
) -> Variable:
    each = [(0, column, train) for column, train in enumerate(trains)]
    return counted(name, units, lambda: each, options, seconds, observed)


def from_list(
    name: str,
    times: np.ndarray,
    keys: np.ndarray,
    options: ReadingOptions,
    seconds: float | None,
    trials: np.ndarray | None = None,
) -> Variable:
    labels, unit = np.unique(keys, return_inverse=True)
    group = unit if trials is None else trials * len(labels) + unit
    order = np.argsort(group, kind="stable")
    groups, starts = np.unique(group[order], return_index=True)
    parts = zip(groups.tolist(), np.split(times[order], starts[1:]), strict=True)
    trains = [(number // len(labels), number % len(labels), train) for number, train in parts]
    return counted(name, label_names(labels, "unit"), lambda: trains, options, seconds)


def by_site(units: np.ndarray, sites: np.ndarray) -> np.ndarray | None:
    """Each spike's unit by name, if the units are numbered afresh on each electrode."""
    if units.dtype.kind == "U" or (sites != np.rint(sites)).any():
        return None
    pairs, pair = np.unique(np.column_stack([sites, units]), axis=0, return_inverse=True)
    most_shared = np.unique(pairs[:, 1], return_counts=True)[1].max()
    if most_shared < 2 or 2 * most_shared <= len(np.unique(sites)):
        return None
    names = np.array([f"site_{site:.15g}_unit_{unit:.15g}" for site, unit in pairs])
    return np.asarray(names[pair.ravel()])


def label_names(labels: np.ndarray, prefix: str) -> list[str]:
    """Numbers get a prefix, lest they pass for positions."""
    if labels.dtype.kind == "U":
        return list(map(str, labels))
    return [f"{prefix}_{label:.15g}" for label in labels]


def unit_of(array: Numbers, variables: Sequence[Variable], times: np.ndarray) -> float | None:
    """The seconds that a name gives; or for whole numbers, a sampling rate beside them."""
    rate = rate_beside(array, variables) if (times == np.rint(times)).all() else None
    return clocks.named_unit(split_name(array.name)[1]) or (rate and 1 / rate)


def are_trains(trains: Sequence[np.ndarray]) -> bool:
    long = [train for train in trains if len(train) > 4]
    irregular = sum(is_irregular(train, 0.05) for train in long)
    return all(map(is_sorted, trains)) and 2 * irregular > len(long)


def with_spike_lists(variables: list[Variable], options: ReadingOptions) -> list[Variable]:
    """Adds the counts of a vector of times beside one of units, or of a vector for each unit."""
    groups: dict[str, list[Numbers]] = defaultdict(list)
    for v in variables:
        if isinstance(v, Numbers) and v.is_vector and not (v.time_first or v.parts) and v.size > 1:
            groups[split_name(v.name)[0]].append(v)
    found = []
    for home, vectors in groups.items() if not options.rows_are_timesteps else ():
        title = f"{home}spike counts"
        times = [v for v in vectors if not names_a_key(_last(v)) and _may_be_spike_times(v)]
        made = _from_pair(title, times, vectors, variables, options)
        if made is None and len({v.size for v in times}) > 1:
            made = _from_vectors(title, times, variables, options)
        found += [made] if made else []
    return variables + found


def _from_pair(
    title: str,
    times: list[Numbers],
    vectors: list[Numbers],
    variables: list[Variable],
    options: ReadingOptions,
) -> Variable | None:
    for clock in times:
        used = [v for v in vectors if v.size == clock.size >= LEAST_ROWS]
        trials = [v for v in used if clocks.names_trials(_last(v))]
        keys = [v for v in used if names_a_key(_last(v))]
        keys.sort(key=lambda v: not names_a_unit(_last(v)))
        if not keys and are_events(clock.head()):
            keys = [v for v in used if v not in trials and could_be_units(v.head())]
            keys = keys if len(keys) == 1 and len(used) <= 3 else []
        if not keys:
            continue
        values, units = clock.whole(), keys[0].whole()
        site = next((v for v in keys[1:] if names_a_site(_last(v))), None)
        if site and (both := by_site(units, site.whole())) is not None:
            units = both
        trial = trials[0].whole().astype(int) if trials else None
        made = from_list(title, values, units, options, unit_of(clock, variables, values), trial)
        return replace(made, covers=tuple(v.name for v in used))
    return None


def _from_vectors(
    title: str, times: list[Numbers], variables: list[Variable], options: ReadingOptions
) -> Variable | None:
    if not are_trains(trains := [v.whole() for v in times]):
        return None
    unit = unit_of(times[0], variables, trains[0])
    made = from_trains(title, [_last(v) for v in times], trains, options, unit)
    return replace(made, covers=tuple(v.name for v in times))


def _last(vector: Numbers) -> str:
    return split_name(vector.name)[1]


def _may_be_spike_times(vector: Numbers) -> bool:
    head = vector.head()
    named = "time" in split_name(vector.name)[1].lower()
    return is_irregular(head) and (named or is_sorted(head) or clocks.mostly_rises(head))
