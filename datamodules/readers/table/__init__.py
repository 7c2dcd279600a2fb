"""CSV and TSV tables, as people save them.

In order: `text` decodes the lines, `separators` finds what splits them, `layout` finds the header,
`body` picks out the lines of data, `columns` picks the channels, and `parsing` reads the numbers.
"""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from datamodules.block import Block
from datamodules.readers.options import ReadingOptions
from datamodules.readers.table.body import open_body
from datamodules.readers.table.columns import choose_channels, sample_columns
from datamodules.readers.table.parsing import Parser
from datamodules.readers.table.source import TableFile
from datamodules.readers.table.timing import Timing
from datamodules.readers.table.transposed import read_transposed

EXTENSIONS = ".csv", ".tsv"


def read_table(path: Path, options: ReadingOptions) -> Iterator[Block]:
    """Blocks of float64 rows. The last has no rows, and carries the notes."""
    source = TableFile(path, options)
    if options.time_axis == 2:
        raise source.error("is a table, which has no third axis", "Give --data.time_axis 0 or 1")
    for block in (read_transposed if options.time_axis == 1 else _read)(source):
        yield block
    yield block.rows(slice(0))._replace(notes=list(source.notes))


def _read(source: TableFile) -> Iterator[Block]:
    layout, batches = open_body(source)
    first = next(batches)
    columns = sample_columns(layout, first)
    choice = choose_channels(source, columns, layout.names is not None)
    timing = Timing(layout, columns, choice)
    parser = Parser(source, layout, choice.positions, choice.left_out)
    rows = 0
    for batch in chain([first], batches):
        rows += len(batch)
        yield Block(
            parser.parse(batch), choice.names, (), timing.times(batch), timing.trials(batch)
        )
    parser.check_end(batch)
    if rows < len(choice.names) and source.options.time_axis is None:
        source.note(
            "The table has more channels than timesteps, and may be transposed: "
            "if each row is a channel, pass --data.time_axis 1."
        )
