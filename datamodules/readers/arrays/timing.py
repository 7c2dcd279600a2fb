"""The time and the trial of each row, from the variables that stand beside an array."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from datamodules.readers.arrays.choice import TIME_NAME
from datamodules.readers.arrays.variable import REAL_KINDS, ByRow, Numbers, Variable, split_name
from datamodules.readers.clocks import (
    names_trials,
    numbers_trials,
    runs_like_a_clock,
    seconds_per_unit,
)

_RATE = re.compile(
    r"fs|sr|s_?rate|s_?freq|fsample|fps|(sampl(e|ing)|frame)_?(rate|freq(uency)?)(_?hz)?", re.I
)
_STEP = re.compile(r"dt|(bin|time)_?(size|width|step)|sampl(e|ing)_?(period|interval)", re.I)


def with_timing(array: Numbers, rows: int, variables: Sequence[Variable]) -> Numbers:
    times, trials = array.times or clock_beside(array, rows, variables), array.trials
    for name, vector in _beside(array, rows, variables) if trials is None else ():
        if names_trials(name) and numbers_trials(name, values := _real(vector)):
            trials = values.astype(np.int64).take
    return replace(array, times=times, trials=trials)


def clock_beside(array: Numbers, rows: int, variables: Sequence[Variable]) -> ByRow | None:
    """From a vector of times, or else from a sampling rate or a timestep."""
    for name, vector in _beside(array, rows, variables):
        if not TIME_NAME.fullmatch(name) or not runs_like_a_clock("time", values := _real(vector)):
            continue
        if unit := seconds_per_unit(name, values):
            return (unit * values).take
    if rate := rate_beside(array, variables):
        return lambda numbers: numbers / rate
    for name, scalar in _beside(array, 1, variables):
        # A bin of 20 is hardly in seconds, and nothing says what it is in.
        if _STEP.fullmatch(name) and 0 < (step := _real(scalar)[0]) < 5:
            return lambda numbers: numbers * step
    return None


def rate_beside(array: Numbers, variables: Sequence[Variable]) -> float | None:
    rates = (_real(v)[0] for name, v in _beside(array, 1, variables) if _RATE.fullmatch(name))
    return next((float(rate) for rate in rates if 0 < rate < math.inf), None)


def _beside(
    array: Numbers, length: int, variables: Sequence[Variable]
) -> Iterator[tuple[str, Numbers]]:
    """Vectors of this length in the array's own group, or in one that holds it."""
    home = split_name(array.name)[0]
    for other in sorted(variables, key=lambda v: -len(split_name(v.name)[0])):
        group, name = split_name(other.name)
        if not isinstance(other, Numbers) or other.name == array.name:
            continue
        if (
            other.is_vector
            and other.size == length
            and not other.time_first
            and home.startswith(group)
        ):
            yield name, other


def _real(vector: Numbers) -> np.ndarray:
    values = vector.whole()
    return values.astype(float) if values.dtype.kind in REAL_KINDS else np.full(len(values), np.nan)
