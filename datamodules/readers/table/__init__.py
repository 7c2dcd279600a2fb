"""Tables of text and Excel's workbooks, as people save them.

In order: `text` decodes the lines, `separators` finds what splits them, `layout` finds the header,
`body` picks out the lines of data, `columns` picks the channels, and `parsing` reads the numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from datamodules.block import Block
from datamodules.readers.options import JUDGED_ROWS, ReadingOptions
from datamodules.readers.table import workbooks
from datamodules.readers.table.body import open_body
from datamodules.readers.table.columns import Columns
from datamodules.readers.table.parsing import Parser
from datamodules.readers.table.source import Line, TableFile
from datamodules.readers.table.transposed import read_transposed

EXTENSIONS = ".csv", ".tsv", *workbooks.EXTENSIONS


def read_table(path: Path, options: ReadingOptions) -> Iterator[Block]:
    """Blocks of float64 rows. The last has no rows, and carries the latest notes."""
    if path.suffix.lower() in workbooks.EXTENSIONS:
        options = replace(options, separator="\t")
    source = TableFile(path, options)
    if options.time_axis == 2:
        raise source.error("is a table, which has no third axis", "Give --data.time_axis 0 or 1")
    for block in (read_transposed if options.time_axis == 1 else _read)(source):
        yield block._replace(notes=list(source.notes))
    yield block.rows(slice(0))._replace(notes=list(source.notes))


def _read(source: TableFile) -> Iterator[Block]:
    layout, batches = open_body(source)
    first = next(batches)
    samples = list(zip(*(layout.cells(text) for _, text in first[:JUDGED_ROWS]), strict=True))
    names = layout.names or [""] * layout.width
    columns = Columns(source, names, samples, layout.units, layout.sparse)
    roles, rows = columns.roles, 0
    parser = Parser(source, layout, roles.channels, roles.left_out, bool(roles.listed))

    def column(lines: list[Line], position: int) -> np.ndarray:
        return columns.values(position, layout.column(lines, position))

    for batch in chain([first], batches):
        rows += len(batch)
        yield roles.block(parser.parse(batch), partial(column, batch))
    parser.check_end(batch)
    if rows < len(roles.names) and source.options.time_axis is None and roles.clock is None:
        source.note(
            "The table has more channels than timesteps, and may be transposed: "
            "if each row is a channel, pass --data.time_axis 1."
        )
