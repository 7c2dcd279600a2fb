"""Telling a time or an index from a channel."""

import re
from collections.abc import Iterable

import numpy as np

from datamodules.readers.table.cells import any_number

_TIME_NAME = re.compile(
    r"((elapsed|rel(ative)?|abs(olute)?|unix|posix|epoch|utc|local|system|sample|frame|lsl) ?)?"
    r"(times?|time ?stamps?|time ?(step|point)s?|date ?(time)?|index|idx|elapsed|unnamed 0|zeit"
    r"|datum|temps|tiempo|tempo|tijd|tid|czas|fecha|время|дата|时间|時間)"
    r"( (in )?([mnuµμ]?s|m?secs?|(milli|micro)?seconds|min(utes)?|h|hours|days|utc|unix))?"
)
# These may as well name a temperature, a count or an electrode.
_SHORT_NAME = re.compile(
    r"(t|ts|n|i|id|no|nr|m?s|secs?|seconds|millis|min|minutes|hours?|day|year|clock|tick|epoch"
    r"|(sample|frame|row|step|scan|bin)s? ?(n[or]|num(ber)?|id|count(er)?)?|)( ([muµ]?s|sec))?"
)
_LEAST_ROUNDED = 10
"""The fewest values from which steps that are only roughly even mean anything."""


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"[(\[].*", "", name[:100].lower())).strip()


def names_a_clock(name: str) -> bool:
    words = _words(name)
    return bool(_TIME_NAME.fullmatch(words) or (name and _SHORT_NAME.fullmatch(words)))


def _values(cells: Iterable[str]) -> np.ndarray:
    cells = list(cells)
    # A column that needs its comma to be a decimal mark somewhere has it so throughout.
    if not any("." in cell for cell in cells):
        cells = [cell.replace(",", ".") for cell in cells]
    values = np.array([any_number(cell) for cell in cells], dtype=float)
    return values[np.abs(values) < 1e300]


def runs_like_a_clock(name: str, cells: Iterable[str]) -> bool:
    """A clock may run backwards or restart with each trial. One named in full may also stall."""
    steps = np.diff(_values(cells))
    if _TIME_NAME.fullmatch(_words(name)):
        return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.8 * len(steps))
    if len(steps) == 0:
        return False
    usual = np.median(steps)
    regular = np.abs(steps - usual) < 0.1 * abs(usual)
    return bool((steps > 0).all() or regular.mean() >= 0.8)


def rises_evenly(cells: Iterable[str]) -> bool:
    values = _values(cells)
    if len(values) < 3 or (np.diff(values) <= 0).any():
        return False
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = 0.5 if len(values) >= _LEAST_ROUNDED else 1e-4
    return bool(np.abs(values - line).max() < tolerance * step)
