"""Telling the header and the titles from the data, in a table's first lines."""

from collections import Counter

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.clocks import names_a_clock
from datamodules.readers.table import headers
from datamodules.readers.table.cells import (
    SPACES,
    Kind,
    fitted,
    kind,
    numbers,
    split,
    trimmed,
    usual_kind,
)
from datamodules.readers.table.source import Line, TableFile, shown
from datamodules.readers.table.stacks import Header, improved

_JUDGED_COLUMNS = 200
_JUDGED_ROWS = 40
_VALUES = Kind.NUMBER, Kind.DATE


class Survey:
    """The later of the first lines show what data looks like. The rest are compared with them."""

    def __init__(self, source: TableFile, head: list[Line], separator: str) -> None:
        self.source, self.head, self.separator = source, head, separator
        self.rows = [split(text, separator) or [""] for _, text in head]
        numeric = [row for row in self.rows if Kind.NUMBER in map(kind, row[:_JUDGED_COLUMNS])]
        if not numeric:
            raise source.error(
                "has no numbers in its first lines",
                "Give a table of numbers, or name what splits its cells with --data.separator",
            )
        typical = numeric[-max(_JUDGED_ROWS // 8, len(numeric) // 2) :][-_JUDGED_ROWS:]
        self.width = Counter(map(len, typical)).most_common(1)[0][0]
        typical = [row for row in typical if len(row) == self.width]
        self.filled_width = max(len(trimmed(row)) for row in typical)
        judged = range(min(self.width, _JUDGED_COLUMNS))
        self.kinds = [usual_kind(row[column] for row in typical) for column in judged]
        self.usual_width = self.width
        # A slower sensor may add its cells to every tenth row.
        longer = [n for n, row in enumerate(numeric) if len(row) > self.width]
        self._has_extras = (
            len(longer) > 2 and np.ptp(np.diff(longer)) == 0 < longer[1] - longer[0] - 1
        )
        if self._has_extras:
            self.width = len(numeric[longer[-1]])

    def sparse(self, width: int) -> range:
        """The columns beyond those that rows usually fill, if they hold extras or remarks."""
        beyond = (cell for row in self.rows for cell in row[self.filled_width :])
        return range(
            self.filled_width, width if self._has_extras or usual_kind(beyond) is Kind.TEXT else 0
        )

    def header(self) -> Header:
        wanted = self.source.options.header
        first = next((i for i, row in enumerate(self.rows) if self._is_sound(row)), None)
        first = self.rows.index(max(self.rows, key=self._values)) if first is None else first
        if wanted is not False and (found := self._header_above(first)):
            return improved(self.source, found, self.rows, self._names)
        while first and self._is_damaged_data(self.rows[first - 1]):
            first -= 1
        if wanted is None:
            self._refuse_doubtful_title(first)
        if wanted or (wanted is None and self._is_numeric_header(first)):
            return Header(self.rows[first], first, first + 1)
        return Header(None, first, first)

    def _values(self, row: list[str]) -> int:
        """How many cells hold the number or date that their column does."""
        pairs = zip(row, self.kinds, strict=False)
        return sum(usual in _VALUES and kind(cell) is usual for cell, usual in pairs)

    def _words(self, row: list[str]) -> int:
        """How many cells hold text, where their column does not."""
        pairs = zip(row, self.kinds, strict=False)
        return sum(usual in _VALUES and kind(c) not in (usual, Kind.MISSING) for c, usual in pairs)

    def _is_sound(self, row: list[str]) -> bool:
        expected = sum(usual in _VALUES for usual in self.kinds)
        whole = len(row) >= self.filled_width and not row[0].startswith("# ") and row[0] != "#"
        return whole and not self._words(row) and 2 * self._values(row) > expected

    def _is_damaged_data(self, row: list[str]) -> bool:
        """Such a row is to be reported, and must not be skipped as a title."""
        if self.kinds[0] is Kind.TEXT:
            return len(row) == self.width and any(row[1:]) and not self._words(row)
        return kind(row[0]) in (self.kinds[0], Kind.MISSING) and (
            self._values(row) >= self._words(row)
        )

    def _names(self, index: int) -> list[str] | None:
        """The line's cells, if they could name the columns."""
        cells = headers.split_names(self.head[index][1], self.separator, self.width)
        filled = sum(map(bool, cells))
        if filled == 1 and cells[0] and self.filled_width > 1:
            return None  # A title, though it may be padded with separators.
        if len(trimmed(cells)) == self.filled_width - 1 and len(cells) < self.width:
            below = [row[0] for row in self.rows[index + 1 :] if self._is_sound(row)]
            return ["", *cells] if headers.are_row_names(below) else None
        # Where the dates are under their name, a name too many must belong to the last column.
        spare = self.kinds[0] is Kind.DATE and names_a_clock(cells[0])
        fits = len(cells) >= self.filled_width and len(trimmed(cells)) <= self.width + spare
        return cells if fits and self._words(cells) else None

    def _header_above(self, first: int) -> Header | None:
        """The last row of names above the data. One with no numbers in it goes first."""
        found = {row: names for row in range(first) if (names := self._names(row))}
        written = {row: names for row, names in found.items() if self.head[row][1][0] != "#"}
        for row, names in [*reversed(written.items()), *reversed(found.items())]:
            if self._values(names) and not names_a_clock(names[0]):
                continue
            if row - 1 in found and headers.are_units(names, found[row - 1]):
                self.source.note("Skipped the row of units under the header.")
                return Header(found[row - 1], row - 1, row + 1, names)
            if self._is_units(self.rows[row + 1], names):
                self.source.note("Skipped the row of units under the header.")
                return Header(names, row, row + 2, self.rows[row + 1])
            # A comment is the header only if no title comes between it and the data.
            between = self.rows[row + 1 : first]
            if (row in written and all(names[1:])) or all(map(self._could_be_data, between)):
                return Header(names, row, row + 1)
        if not (names := written.get(first - 1, [])):
            return None
        # Words among numbers may as well be a damaged first row.
        is_wordy = self._words(names) >= self._values(names)
        if is_wordy or self.source.options.header or self._is_numeric_header(first - 1):
            return Header(names, first - 1, first)
        raise self._doubt(first - 1)

    def _is_units(self, row: list[str], names: list[str]) -> bool:
        """A row of NaN repeats itself as units do, but it is a gap."""
        is_gap = any(kind(cell) is Kind.MISSING for cell in row if cell not in ("", "-"))
        return not is_gap and not self._values(row) and headers.are_units(row, names)

    def _could_be_data(self, row: list[str]) -> bool:
        return row[0].startswith("#") or self._is_damaged_data(row)

    def _refuse_doubtful_title(self, first: int) -> None:
        """A row of words about as wide as the data may be a header that is out of step with it."""
        row = trimmed(self.rows[first - 1]) if first else []
        near = len(row) > 1 and abs(len(row) - self.filled_width) == 1
        if near and self.separator != SPACES and row[0][:1] != "#" and not self._values(row):
            raise self.source.error_at(
                self.head[first - 1][0],
                f"there are {len(row)} names for {self.filled_width} columns",
                "Give each column a name, or pass --data.header false to skip the line",
            )

    def _is_numeric_header(self, index: int) -> bool:
        quotes = [text.count('"') for _, text in self.head[index : index + 2]]
        if len(quotes) == 2 and quotes[0] >= 2 * self.filled_width > quotes[1]:
            return True
        rows = [fitted(row, len(self.kinds)) for row in self.rows[index : index + _JUDGED_ROWS]]
        numeric = [column for column, usual in enumerate(self.kinds) if usual is Kind.NUMBER]
        if kind(rows[0][0]) is Kind.TEXT and 0 in numeric:
            rows[0][0] = ""  # The name of an index.
        if (answer := headers.is_numeric_header(rows, numeric)) is not None:
            return answer
        if not (np.diff(numbers(rows[0][column] for column in numeric)) <= 0).any():
            raise self._doubt(index)
        self.source.note(
            f"warning: {shown(self.head[index][1])} is unlike the rows below it, and was not taken "
            "for the header. If it names the columns, pass --data.header true."
        )
        return False

    def _doubt(self, index: int) -> InputError:
        number, text = self.head[index]
        return self.source.error_at(
            number,
            f"{shown(text)} could be the header or the first row of data",
            "Pass --data.header true or --data.header false",
        )
