"""Recognising rows that are not timesteps: spike times, long tables and sources that take turns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from datamodules.readers import clocks
from datamodules.readers.options import LEAST_ROWS

_NUMBERING = r"s?( ?(ids?|n[or]|num(ber)?|index|idx|ind|name|label))?"
_UNIT_NAME = re.compile(
    rf"((spike|sorted) )?(unit|cluster|clu|template|neuron|cell|roi|sender|gid){_NUMBERING}"
)
_SITE_NAME = re.compile(rf"(spike )?(channel|chan|ch|electrode|tetrode|shank|probe){_NUMBERING}")
_SOURCE_NAME = re.compile(
    rf"((spike|sorted) )?(sensor|region|variable|component|led( state)?|wavelength|id){_NUMBERING}"
)
_STRETCH_NAME = re.compile(
    r"\b(session|subject|participant|animal|mouse|cond(ition)?|block|run|day|phase|episode|epoch"
    r"|file|rep(eat|etition)?|stim(ulus)?)s?\b"
)
_INDEX_NAME = re.compile(r"|index|idx|unnamed 0")
_AS_BY_CHANCE = 0.7
"""For `is_irregular`: the spikes of several units pass it, and trials or a shaky clock do not."""
_FEW = 8
"""A list has few columns. A wide table is searched for a key only by name and among its text."""
_Form = Literal["spike list", "spike columns", "long"]


class Plan(NamedTuple):
    form: _Form
    key: int | None = None
    clock: int | None = None
    trains: Sequence[int] = ()


def names_a_unit(name: str) -> bool:
    return bool(_UNIT_NAME.fullmatch(clocks.words(name)))


def names_a_site(name: str) -> bool:
    return bool(_SITE_NAME.fullmatch(clocks.words(name)))


def names_a_key(name: str) -> bool:
    is_source = bool(_SOURCE_NAME.fullmatch(clocks.words(name)))
    return is_source or names_a_unit(name) or names_a_site(name)


def find_list(
    names: Sequence[str],
    head: np.ndarray,
    columns: list[int],
    texts: list[int],
    timers: list[int],
) -> Plan | None:
    """Among `columns`, of which `texts` hold codes for text, and `timers` run like clocks."""
    numeric = [c for c in columns if c not in texts]
    if len(head) < LEAST_ROWS or not numeric:
        return None
    named = [c for c in columns if names[c] and names_a_key(names[c])]
    named.sort(key=lambda c: not names_a_unit(names[c]))
    possible = columns if len(columns) <= _FEW else texts
    for key in dict.fromkeys(named + [c for c in possible if not clocks.names_a_clock(names[c])]):
        if (head[:, key] != np.rint(head[:, key])).any():
            continue
        others = [c for c in numeric if c != key]
        clock = _clock(names, head, others, [c for c in timers if c != key])
        values = head[:, [c for c in others if c != clock and c not in timers]]
        times = None if clock is None else head[:, clock]
        rows = _Rows(names[key], key in texts, head[:, key], times, values)
        if form := rows.form():
            return Plan(form, key, clock)
    is_timed = any(clocks.names_a_time(names[c]) for c in timers)
    if is_timed and any((head[:, c] % 1 == 0).all() for c in numeric if c not in timers):
        return None  # A count that seldom changes, beside its clock.
    return _spike_columns(head, numeric)


def _clock(
    names: Sequence[str], head: np.ndarray, others: list[int], timers: list[int]
) -> int | None:
    """In a list, time may stall, start again or be in no order, and need not be named as such."""
    few = others[:_FEW]
    named = [c for c in few if clocks.names_a_clock(names[c]) and _runs_or_stalls(head[:, c])]
    named = [*timers, *named, *(c for c in few if clocks.names_a_time(names[c]))]
    events = [c for c in few if are_events(head[:, c])] if len(others) < _FEW else []
    unnamed = [c for c in few if not names[c] and _runs(head[:, c])]
    found = [c for c in named if not _INDEX_NAME.fullmatch(clocks.words(names[c]))]
    return next(iter(found + events + timers + unnamed), None)


def _runs(values: np.ndarray) -> bool:
    return clocks.mostly_rises(values) and len(np.unique(values)) >= LEAST_ROWS


def _runs_or_stalls(values: np.ndarray) -> bool:
    return _runs(values) or is_sorted(values)


def are_events(times: np.ndarray) -> bool:
    if not _runs(times) or not is_irregular(times, _AS_BY_CHANCE):
        return False
    # Samples that arrive in packets are irregular too, but the pauses between packets are alike.
    steps = np.diff(times[np.isfinite(times)])
    longest = np.sort(steps)[-max(5, len(steps) // 25) :]
    return bool(longest[-1] > 1.3 * longest[0])


def could_be_units(keys: np.ndarray) -> bool:
    """Numbers that recur, and that jump about or stay put, where a measurement would wander."""
    if (keys != np.rint(keys)).any() or keys.min() < 0 or 2 * len(np.unique(keys)) > len(keys):
        return False
    steps = np.abs(np.diff(keys))
    return bool(steps.mean() > 0.7 * keys.std() or (steps > 0).mean() < 0.1)


@dataclass
class _Rows:
    """The first rows, supposing that one column says whose each is."""

    name: str
    is_text: bool
    keys: np.ndarray
    times: np.ndarray | None
    values: np.ndarray

    def __post_init__(self) -> None:
        self.is_sure, self.width = names_a_key(self.name), self.values.shape[1]
        self.changes = np.diff(self.keys) != 0
        self.in_stretches = self.changes.mean() < 0.1
        steps = np.empty(0) if self.times is None else np.diff(self.times)[self.changes]
        self.share_times = len(steps) > 0 and (steps == 0).mean() > 0.4
        self.restart = len(steps) > 0 and self.in_stretches and (steps < 0).all()

    def form(self) -> _Form | None:
        if self.width and not self.in_stretches and (period := _period(self.keys)):
            is_long = self.is_sure or self._side_by_side() or takes_turns(self.values, period, 0.7)
            return "long" if is_long else None
        if self.times is not None and self._in_no_order(self.times):
            recur = len(np.unique(self.times)) < 0.95 * len(self.times)
            return "long" if self.width and recur else "spike list"
        if self.times is not None and self._are_spikes(self.times):
            return "spike list"
        if self.width:
            return "long" if self._side_by_side() or self._one_after_another() else None
        is_timed = self.times is not None and (self.share_times or self.in_stretches)
        return "spike list" if self.is_sure and is_timed else None

    def _in_no_order(self, times: np.ndarray) -> bool:
        is_keyed = names_a_unit(self.name) and (self.is_text or could_be_units(self.keys))
        return bool(is_keyed and not self.in_stretches and (np.diff(times) < 0).mean() > 0.4)

    def _are_spikes(self, times: np.ndarray) -> bool:
        if not is_irregular(times) or not (self.is_sure or clocks.mostly_rises(times)):
            return False
        if names_a_unit(self.name) or (self.is_text and not self.width):
            return True
        if not (self.is_text or could_be_units(self.keys)) or _is_smooth(self.values):
            return False
        if self.is_sure or not (self.name or self.width):
            return True
        # Nothing names the key, so the rest must leave no other reading.
        are_counts = self.width > 0 and (self.values == np.rint(self.values)).all()
        is_keyed = self.restart or not self.in_stretches or not (self.width or self.changes.any())
        return bool(is_keyed and not are_counts and self.width < _FEW and are_events(times))

    def _side_by_side(self) -> bool:
        """Whether each time has a row for each key."""
        if not self.share_times or self.is_sure:
            return bool(self.share_times)
        if self.is_text:
            return bool(self.changes.mean() > 0.9 and self._recur_or_are_rough())
        # A coarse clock beside a count of samples looks the same, but for its smooth values.
        counts_up = (np.diff(self.keys) > 0).mean() > 0.9
        return bool(counts_up and self.width == 1 and not _is_smooth(self.values))

    def _recur_or_are_rough(self) -> bool:
        return len(np.unique(self.keys)) < len(self.keys) or not _is_smooth(self.values)

    def _one_after_another(self) -> bool:
        """Whether the keys may be channels, each in one piece. The whole file will tell."""
        if not self.in_stretches or self.width > _FEW:
            return False
        if self.times is None:
            return names_a_unit(self.name) or (self.is_sure and self.width == 1)
        if self.is_sure:
            return True
        is_lone = self.width == 1 and not _STRETCH_NAME.search(clocks.words(self.name))
        return bool(is_lone and (self.restart or (self.is_text and not self.changes.any())))


def _is_smooth(values: np.ndarray) -> bool:
    """Whether some column follows on from row to row, as the samples of a signal do."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values)
        varied = values[:, (np.diff(values, axis=0) != 0).mean(0) > 0.5]
        return bool((np.diff(varied, axis=0).std(0) < 0.7 * varied.std(0)).any())


def _spike_columns(head: np.ndarray, numeric: list[int]) -> Plan | None:
    trains = [c for c in numeric if c != numeric[0] or not clocks.rises_evenly(head[:, c])]
    if not all(is_sorted(unpadded(head[:, c])) for c in trains):
        return None
    long = [times for c in trains if len(times := unpadded(head[:, c])) >= LEAST_ROWS // 2]
    if any(2 * len(np.unique(times)) < len(times) for times in long):
        return None  # A count, or a switch.
    return (
        Plan("spike columns", trains=trains)
        if 2 * sum(map(is_irregular, long)) > len(long)
        else None
    )


def _period(keys: np.ndarray) -> int | None:
    """Of a cycle through distinct keys, which a dropped row may upset now and then."""
    labels, counts = np.unique(keys, return_counts=True)
    period = int((counts > counts.max() / 2).sum())
    if not 2 <= period <= len(keys) // 3 or len(labels) > period + 2:
        return None
    return period if (keys[period:] == keys[:-period]).mean() > 0.9 else None


def takes_turns(values: np.ndarray, period: int, margin: float) -> bool:
    """Whether rows a period apart are nearer each other than neighbours are."""
    if len(values) < LEAST_ROWS:
        return False
    with np.errstate(all="ignore"):
        far, near = (np.nansum(np.abs(values[k:] - values[:-k]), axis=0) for k in (period, 1))
    return bool(2 * (far < margin * near).sum() > values.shape[1])


def unpadded(times: np.ndarray) -> np.ndarray:
    """Without the NaN or the zeros that fill up a short column."""
    return np.asarray(np.trim_zeros(np.nan_to_num(times, nan=0.0), "b"))


def is_sorted(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all())


def is_irregular(times: np.ndarray, least: float = 0.25) -> bool:
    """Whether each interval differs from the one before, as those between spikes do."""
    with np.errstate(all="ignore"):
        steps = np.diff(times.astype(float))
        steps = steps[(steps > 0) & np.isfinite(steps)]
    enough = len(steps) >= max(4, len(times) // 4)
    return bool(enough and np.median(np.abs(np.diff(np.log(steps)))) > least)
