"""From lines to numbers: by NumPy where it can, and cell by cell to clean or to explain."""

import math
import re
from functools import partial
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.options import FILL_THE_GAP
from datamodules.readers.roles import Reason
from datamodules.readers.table.cells import SPACES, Kind, kind, number, split, trimmed
from datamodules.readers.table.decimals import find_decimal
from datamodules.readers.table.layout import TableLayout
from datamodules.readers.table.source import Line, TableFile, shown

# NumPy knows only the point. A mark that is not the table's, or not yet, must make it fail.
_FOR_NUMPY = {",": str.maketrans(",.", ".,"), None: str.maketrans(".", "\a")}
_TOTAL = re.compile(r"\s*(grand |sub)?total", re.IGNORECASE)


def _admits(reason: Reason, cell: str) -> bool:
    """Whether a later cell bears the reason out. If not, its row may not be data."""
    if reason is Reason.CLOCK:
        return cell[:1].isdigit() or kind(cell.strip()) is not Kind.TEXT
    if reason is Reason.EMPTY:
        return not cell or kind(cell.strip()) is not Kind.NUMBER
    return not _TOTAL.fullmatch(cell)


class Parser:
    """Reads the cells at `positions`, and checks that the others are what they were taken for."""

    def __init__(
        self,
        source: TableFile,
        layout: TableLayout,
        positions: list[int],
        left_out: dict[int, Reason],
        is_list: bool = False,
    ) -> None:
        self.source, self.layout = source, layout
        self.positions, self.left_out = positions, left_out
        self.decimal: str | None = source.options.decimal
        self.allows_gaps = source.options.missing != "error" or is_list
        needed = [p for p in range(layout.width) if left_out.get(p) is not Reason.EMPTY]
        self.least_width = max(
            min(max(needed) + 1, layout.usual_width), *(p + 1 for p in positions), 1
        )

    def parse(self, lines: list[Line]) -> np.ndarray:
        """[lines, positions]"""
        values = self._quickly(lines)
        if values is None and self.decimal is None:
            rows = ((line, self.layout.cells(text)) for line, text in lines)
            cells = ((line, row[p]) for line, row in rows for p in self.positions)
            self.decimal = find_decimal(self.source, cells, self.layout.separator)
            values = self._quickly(lines)
        if self.decimal == "," and not self.source.options.decimal:
            self.source.note("The comma was read as the decimal mark.")
        return np.array([self._row(*line) for line in lines]) if values is None else values

    def check_end(self, lines: list[Line]) -> None:
        """A row of sums may have no label, and show only by its having no time."""
        rows = [self.layout.cells(text) for _, text in lines[-3:]]
        for position, reason in self.left_out.items():
            if reason is Reason.CLOCK and [bool(row[position]) for row in rows] == [1, 1, 0]:
                raise self.source.error_at(
                    lines[-1][0],
                    "the last row has no time, and may be a summary",
                    "Remove the row, or give it a time",
                )

    def _quickly(self, lines: list[Line]) -> np.ndarray | None:
        """None if anything is out of the ordinary."""
        texts, separator = [text for _, text in lines], self.layout.separator
        if separator == SPACES and not all(map(str.isascii, texts)):
            return None  # NumPy would also split at a no-break space.
        if table := _FOR_NUMPY.get(self.decimal):
            texts, separator = [text.translate(table) for text in texts], separator.translate(table)
        width = max(self.least_width, self.layout.usual_width)
        checks: dict[Any, Any] = {
            p: partial(_admits, r) for p, r in self.left_out.items() if p < width
        }
        try:
            parsed = np.loadtxt(
                texts,
                delimiter=None if separator == SPACES else separator,
                converters=checks,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        if parsed.shape != (len(lines), width) or not parsed[:, [*checks]].all():
            return None
        values = parsed.take(self.positions, axis=1)
        if not (finite := np.isfinite(values)).all():
            return np.where(finite, values, np.nan) if self.allows_gaps else None
        return values

    def _row(self, line: int, text: str) -> list[float]:
        cells = split(text, self.layout.separator)
        if len(cells) < self.least_width or len(trimmed(cells)) > self.layout.width:
            raise self.source.error_at(
                line,
                f"the row has {len(cells)} cell(s), where the others have {self.least_width}",
                "Mend or remove the row, or name what splits the cells with --data.separator",
            )
        for position, reason in self.left_out.items():
            if position < len(cells) and not _admits(reason, cells[position]):
                raise self._misfit(line, position, cells[position], reason)

        decimal = self.decimal or "."
        thousands = "," if decimal == "." else "."
        values = []
        for position in self.positions:
            cell = cells[position]
            value = number(cell, decimal)
            if value is None or (math.isnan(value) and not self.allows_gaps):
                raise self._not_a_number(line, position, cell)
            if thousands in cell and not math.isnan(value):
                self.source.note(f'"{thousands}" was read as marking thousands (--data.decimal).')
            values.append(value)
        return values

    def _not_a_number(self, line: int, position: int, cell: str) -> InputError:
        cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
        if kind(cell) is Kind.MISSING:
            fix = FILL_THE_GAP
        elif kind(cell) is Kind.NUMBER:
            cause += f' where the decimal mark is "{self.decimal or "."}"'
            fix = "Use one mark throughout, or name the right one with --data.decimal"
        else:
            fix = "Mend the cell, or leave the column out with --data.columns"
        return self.source.error_at(line, cause, fix, self._column(position))

    def _misfit(self, line: int, position: int, cell: str, reason: Reason) -> InputError:
        if reason is Reason.EMPTY:
            cause = f"{shown(cell)} is in a column that is empty at first"
            fix = "Name the channels with --data.columns"
        else:
            cause = f"{shown(cell)} suggests a row that is not a timestep"
            fix = "Remove the row, or mend the cell"
        return self.source.error_at(line, cause, fix, self._column(position))

    def _column(self, position: int) -> str:
        name = self.layout.names[position] if self.layout.names else ""
        return shown(name) if name else f"{position} (counting from 0)"
