"""CSV and TSV tables, as people save them.

In order: `text` decodes the lines, `separators` finds what splits them, `layout` finds the header,
`body` picks out the lines of data, `columns` picks the channels, and `parsing` reads the numbers.
"""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from datamodules.cache import Block
from datamodules.readers.options import ReadingOptions
from datamodules.readers.table.body import open_body
from datamodules.readers.table.columns import choose_channels, sample_columns
from datamodules.readers.table.parsing import Parser
from datamodules.readers.table.source import TableFile
from datamodules.readers.table.transposed import read_transposed

EXTENSIONS = ".csv", ".tsv"


def read_table(path: Path, options: ReadingOptions) -> Iterator[Block]:
    """Blocks of float64 rows. The last has no rows, and carries the notes."""
    source = TableFile(path, options)
    channels: list[str] = []
    for values, channels in (read_transposed if options.time_axis == 1 else _read)(source):
        yield Block(values, channels)
    yield Block(np.empty((0, len(channels))), channels, list(source.notes))


def _read(source: TableFile) -> Iterator[tuple[np.ndarray, list[str]]]:
    layout, batches = open_body(source)
    first = next(batches)
    choice = choose_channels(source, sample_columns(layout, first), layout.names is not None)
    parser = Parser(source, layout, choice.positions, choice.left_out)
    rows = 0
    for batch in chain([first], batches):
        rows += len(batch)
        yield parser.parse(batch), choice.names
    parser.check_end(batch)
    if rows < len(choice.names) and source.options.time_axis is None:
        source.note(
            "The table has more channels than timesteps, and may be transposed: "
            "if each row is a channel, pass --data.time_axis 1."
        )
