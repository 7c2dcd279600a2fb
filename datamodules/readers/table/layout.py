"""A table's width, its names and where its data starts."""

from dataclasses import dataclass

from datamodules.readers.options import MOST_CHANNELS
from datamodules.readers.table import headers
from datamodules.readers.table.cells import SPACES, Kind, fitted, split, trimmed
from datamodules.readers.table.source import Line, TableFile
from datamodules.readers.table.survey import Survey


@dataclass(frozen=True)
class TableLayout:
    separator: str
    width: int
    usual_width: int
    sparse: range
    """The last columns, if only some rows have them."""
    labelled: bool
    """Whether rows begin with text."""
    names: list[str] | None
    """One for each column, though they may be empty or repeat."""
    units: list[str]
    """One for each column, though they may be empty."""
    heading: frozenset[str]
    """The lines above the data, which files that were joined end to end repeat."""
    start: int
    """How many lines those are."""

    def cells(self, text: str) -> list[str]:
        """Cut or padded to the table's width."""
        return fitted(split(text, self.separator), self.width)

    def column(self, lines: list[Line], position: int) -> list[str]:
        """One column's cells, without splitting more than it takes."""
        if self.separator == SPACES or any('"' in text for _, text in lines):
            return [self.cells(text)[position] for _, text in lines]
        parts = (text.split(self.separator, position + 1) for _, text in lines)
        return [cells[position].strip() if position < len(cells) else "" for cells in parts]


def find_layout(source: TableFile, head: list[Line], separator: str) -> TableLayout:
    if source.options.time_axis != 1:
        for number, text in head:
            if text.count(separator) >= MOST_CHANNELS:
                _check_width(source, number, len(trimmed(split(text, separator))))
    survey = Survey(source, head, separator)
    names, row, start, units = survey.header()
    if row:
        source.note("Skipped the title or comments above the table.")
    if names is None and source.options.header is None:
        source.note("No header was found: if the first row holds names, pass --data.header true.")
    width = max(survey.width, len(trimmed(names or [])))
    return TableLayout(
        separator=separator,
        width=width,
        usual_width=survey.usual_width,
        sparse=survey.sparse(width),
        labelled=survey.kinds[0] is Kind.TEXT,
        names=None if names is None else headers.tidy(fitted(names, width)),
        units=fitted(list(units), width),
        # A header of numbers cannot be told from a later row that happens to equal it.
        heading=frozenset(
            text
            for (_, text), cells in zip(head[:start], survey.rows, strict=False)
            if not cells[0].isdigit()
        ),
        start=start,
    )


def _check_width(source: TableFile, line: int, width: int) -> None:
    if width > MOST_CHANNELS:
        raise source.error_at(
            line,
            f"{width:,} columns are more than the limit of {MOST_CHANNELS:,}",
            "If each row is a channel, pass --data.time_axis 1",
        )
