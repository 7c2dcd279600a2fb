"""A table's columns as numbers, dates or text, so that their roles can be judged."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from datamodules.readers.clocks import names_a_clock
from datamodules.readers.roles import Reason, Roles
from datamodules.readers.table.cells import Kind, numbers, usual_kind
from datamodules.readers.table.source import TableFile, shown

_QUANTITY = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|"  # An accountant's negative numbers.
    r"[-+(]?[$€£] ?-?[\d.,]+\)?|[-+]?[\d.,]+ ?[%$€£]|[-+]?\d+[.,]\d+ ?[^\W\d]{1,4}"
)
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


class Columns:
    def __init__(
        self,
        source: TableFile,
        names: Sequence[str],
        samples: Sequence[Sequence[str]],
        units: Sequence[str] = (),
        sparse: Sequence[int] = (),
    ) -> None:
        """`samples` has the first cells of each column."""
        self._known, self._codes = {}, defaultdict[int, dict[str, int]](dict)
        for position, (name, cells) in enumerate(zip(names, samples, strict=True)):
            usual = usual_kind(cells[:: len(cells) // 20 + 1])
            usual = usual if usual is Kind.NUMBER else usual_kind(cells)
            if not any(cells):
                self._known[position] = Reason.EMPTY
            elif position in sparse:
                self._known[position] = Reason.SPARSE
            elif usual is Kind.DATE:
                self._known[position] = Reason.CLOCK
            elif usual is Kind.TEXT:
                if not names_a_clock(name) and not source.options.columns:
                    _refuse_quantities(source, name or str(position), cells)
                self._known[position] = Reason.LABEL
        head = np.full((max(map(len, samples)), len(samples)), np.nan)
        for position, cells in enumerate(samples):
            head[: len(cells), position] = self._numbers(position, cells)
        self.roles = Roles(source.path, names, head, source.options, self._known, units)
        for line in self.roles.notes("row" if source.options.time_axis == 1 else "column"):
            source.note(line)

    def values(self, position: int, cells: Sequence[str]) -> np.ndarray:
        """Of a column that is no channel. Text that says whose a row is stays text."""
        is_name = position == self.roles.key and self._known.get(position) is Reason.LABEL
        return np.array(cells) if is_name else self._numbers(position, cells)

    def _numbers(self, position: int, cells: Sequence[str]) -> np.ndarray:
        if self._known.get(position) is Reason.LABEL:
            codes = self._codes[position]
            return np.array([codes.setdefault(cell, len(codes)) for cell in cells], float)
        return _dated(cells) if self._known.get(position) is Reason.CLOCK else numbers(cells)


def _dated(cells: Sequence[str]) -> np.ndarray:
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


def _refuse_quantities(source: TableFile, name: str, cells: Sequence[str]) -> None:
    """Cells such as 1.5 mV are a channel, which must not pass for labels."""
    quantities = [cell for cell in cells if _QUANTITY.fullmatch(cell)]
    if 2 * len(quantities) > len(cells):
        raise source.error(
            f"has numbers with units or signs attached in column {shown(name)}, "
            f"such as {shown(quantities[0])}",
            "Save them as plain numbers, or leave the column out with --data.columns",
        )
