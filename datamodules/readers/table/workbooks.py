"""A sheet of an Excel workbook, as the lines that saving it as text would give."""

import warnings
from collections.abc import Iterator
from contextlib import closing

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
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state them wrongly.
            heads = {s.title: s.iter_rows(max_row=400, values_only=True) for s in book.worksheets}
            wanted = source.options.variable
            names = [name for name in heads if name == wanted]
            names = (
                names
                if wanted
                else [
                    name
                    for name, rows in heads.items()
                    if sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 1
                ]
                or list(heads)[:1]
            )
            if len(names) != 1:
                cause = f'no sheet "{wanted}"' if wanted else "several sheets of numbers"
                raise source.error(
                    f"has {cause}",
                    f"Give --data.variable one of {listed(names or list(heads), 20)}",
                )
            if len(heads) > 1:
                source.note(f'Read the sheet "{names[0]}".')
            width = book[names[0]].max_column or 0
            for number, row in enumerate(book[names[0]].iter_rows(values_only=True), 1):
                cells = [
                    "" if cell is None else " ".join(str(cell).replace('"', "'").split())
                    for cell in row
                ]
                width = max(width, len(cells))
                if any(cells):
                    yield number, "\t".join(cells + [""] * (width - len(cells)))
