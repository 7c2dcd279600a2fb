"""The time and the trial of each row of a table."""

import re
import warnings
from contextlib import suppress

import numpy as np

from datamodules.readers.clocks import (
    names_a_clock,
    names_trials,
    numbers_trials,
    runs_like_a_clock,
    seconds_per_unit,
)
from datamodules.readers.table.cells import Kind, numbers, usual_kind
from datamodules.readers.table.columns import Choice, Column, Reason
from datamodules.readers.table.layout import TableLayout
from datamodules.readers.table.source import Line

_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


class Timing:
    """Takes them from the first columns that were left out and can give them."""

    def __init__(self, layout: TableLayout, columns: list[Column], choice: Choice) -> None:
        self._layout = layout
        self._clock: tuple[int, float | None] | None = None
        self._trial: int | None = None
        self._labels: dict[str, int] | None = None
        for position, reason in choice.left_out.items():
            name, cells = columns[position]
            values, usual = numbers(cells), usual_kind(cells[:20])
            if self._trial is None and names_trials(name):
                if numbers_trials(name, values):
                    self._trial = position
                elif usual is Kind.TEXT and 2 * len(set(cells)) <= len(cells):
                    self._trial, self._labels = position, {}
            elif self._clock is None and usual is Kind.DATE:
                if np.nanmax(np.abs(np.diff(_dated(cells))), initial=0) > 0:
                    self._clock = position, None
            elif self._clock is None and usual is Kind.NUMBER:
                unit = seconds_per_unit(f"{name} {layout.units[position]}".strip(), values)
                named = names_a_clock(name) and runs_like_a_clock(name, values)
                if unit and (reason is Reason.CLOCK or named):
                    self._clock = position, unit

    def times(self, lines: list[Line]) -> np.ndarray | None:
        if self._clock is None:
            return None
        position, unit = self._clock
        cells = self._layout.column(lines, position)
        return _dated(cells) if unit is None else unit * numbers(cells)

    def trials(self, lines: list[Line]) -> np.ndarray | None:
        if self._trial is None:
            return None
        cells, labels = self._layout.column(lines, self._trial), self._labels
        if labels is None:
            return np.nan_to_num(numbers(cells), nan=-1).astype(np.int64)
        return np.array([labels.setdefault(cell, len(labels)) for cell in cells])


def _dated(cells: list[str]) -> np.ndarray:
    """Seconds since 1970 for ISO dates, since midnight for times of day, and otherwise NaN."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        return (np.array(cells, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    found = (_TIME_OF_DAY.fullmatch(cell) for cell in cells)
    return np.array(
        [
            3600 * int(m[1] or 0) + 60 * int(m[2]) + float(m[3].replace(",", ".")) if m else np.nan
            for m in found
        ]
    )
