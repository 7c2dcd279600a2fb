"""A sheet of an Excel workbook, as the lines that saving it as text would give."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from datamodules.readers.channels import listed
from datamodules.readers.files import explaining
from datamodules.readers.table.source import Line, TableFile

EXTENSIONS = ".xlsx", ".xlsm"


def sheet_lines(source: TableFile) -> Iterator[Line]:
    """A formula gives the value that was last calculated for it."""
    from openpyxl import load_workbook

    with explaining(source.path):
        with warnings.catch_warnings(action="ignore"):  # About styles.
            book = load_workbook(source.path, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheet = _chosen(source, {sheet.title: sheet for sheet in book.worksheets})
            # A merged cell at the end of a header leaves its row short.
            width = max(map(len, _head(sheet)), default=0)
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells = [_text(cell) for cell in row]
                width = max(width, len(cells))
                if any(cells):
                    yield number, "\t".join(cells + [""] * (width - len(cells)))


def _chosen(source: TableFile, sheets: dict[str, Any]) -> Any:
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some writers state them wrongly.
    if wanted := source.options.variable:
        names = [wanted] if wanted in sheets else []
    else:
        names = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
    if len(names) != 1:
        cause = f'no sheet "{wanted}"' if wanted else "several sheets of numbers"
        fix = f"Give --data.variable one of {listed(names or list(sheets), 20)}"
        raise source.error(f"has {cause}", fix)
    if len(sheets) > 1:
        source.note(f'Read the sheet "{names[0]}".')
    return sheets[names[0]]


def _head(sheet: Any) -> list[tuple[object, ...]]:
    return list(sheet.iter_rows(max_row=400, values_only=True))


def _has_numbers(sheet: Any) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in _head(sheet)) > 1


def _text(cell: object) -> str:
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
