"""Recognising rows that are not timesteps: spike times, long tables and sources that take turns."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from datamodules.readers import clocks
from datamodules.readers.options import LEAST_ROWS

_KEY_NAME = re.compile(
    r"((spike|sorted) )?(unit|cluster|clu|template|neuron|cell|roi|channel|chan|ch|electrode|sensor"
    r"|region|variable|component|led( state)?|wavelength|sender|gid|id)s?"
    r"( ?(ids?|n[or]|num(ber)?|index|idx|ind|name|label))?"
)
_FEW = 8
"""A list has few columns. A wide table is searched for a key only by name and among its text."""


class Plan(NamedTuple):
    form: Literal["spike list", "spike columns", "long"]
    key: int | None = None
    clock: int | None = None
    trains: Sequence[int] = ()


def names_a_key(name: str) -> bool:
    return bool(_KEY_NAME.fullmatch(clocks.words(name)))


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
    unnamed = [c for c in columns if c in texts or len(columns) <= _FEW]
    for key in dict.fromkeys(named + [c for c in unnamed if not clocks.names_a_clock(names[c])]):
        others = [c for c in numeric if c != key]
        maybe = (c for c in others[:_FEW] if not names[c] or clocks.names_a_clock(names[c]))
        clock = next((c for c in timers if c != key), None)
        clock = next((c for c in maybe if _runs(head[:, c])), None) if clock is None else clock
        values = head[:, [c for c in others if c != clock and c not in timers]]
        times = None if clock is None else head[:, clock]
        is_sure, is_text = key in named, key in texts
        if form := _form(head[:, key], times, values, is_sure, is_text, bool(names[key])):
            return Plan(form, key, clock)
    trains = [c for c in numeric if c != numeric[0] or not clocks.rises_evenly(head[:, c])]
    if trains and all(is_sorted(unpadded(head[:, c])) for c in trains):
        long = [times for c in trains if len(times := unpadded(head[:, c])) >= LEAST_ROWS // 2]
        if long and 2 * sum(map(is_irregular, long)) > len(long):
            return Plan("spike columns", trains=trains)
    return None


def _runs(values: np.ndarray) -> bool:
    return clocks.mostly_rises(values) and len(np.unique(values)) >= LEAST_ROWS


def _form(
    keys: np.ndarray,
    times: np.ndarray | None,
    values: np.ndarray,
    is_sure: bool,
    is_text: bool,
    has_name: bool,
) -> Literal["spike list", "long"] | None:
    if (keys != np.rint(keys)).any():
        return None
    changes, width = np.diff(keys) != 0, values.shape[1]
    shared = times is not None and changes.any() and (np.diff(times)[changes] == 0).mean() > 0.4
    if width and (period := _period(keys)):
        if is_sure or (is_text and shared) or takes_turns(values, period, 0.7):
            return "long"
        return None
    if times is not None and is_irregular(times):
        # Without a name, only a lone column that jumps about can be told from a measurement.
        jumps = np.abs(np.diff(keys)).mean() > 0.7 * keys.std() or changes.mean() < 0.1
        if is_sure or (not width and (is_text or (not has_name and jumps and keys.min() >= 0))):
            return "spike list"
    if is_sure and (shared or (changes.mean() < 0.1 and width <= _FEW)):
        return "long" if width else "spike list" if times is not None else None
    return "long" if is_text and shared and width and changes.mean() > 0.9 else None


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
