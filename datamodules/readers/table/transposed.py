"""Tables with a row for each channel."""

import tempfile
from collections.abc import Iterator
from itertools import chain

import numpy as np

from datamodules.block import Block
from datamodules.readers.options import MOST_CHANNELS
from datamodules.readers.roles import Reason
from datamodules.readers.table.body import open_body
from datamodules.readers.table.cells import split, trimmed
from datamodules.readers.table.columns import Columns
from datamodules.readers.table.headers import tidy
from datamodules.readers.table.parsing import Parser
from datamodules.readers.table.source import TableFile

_SAMPLED_CELLS = 30
_BLOCK_VALUES = 2**19


def read_transposed(source: TableFile) -> Iterator[Block]:
    """One pass chooses the rows. A second puts them in a temporary file, to be read crosswise."""
    layout, batches = open_body(source)
    # Under an empty corner, numbers are names too: that is how an index is saved.
    named = layout.labelled or (layout.names is not None and not layout.names[0])
    start, end = int(named), 0
    names: list[str] = []
    samples, line_numbers = [], []
    for line, text in chain.from_iterable(batches):
        if len(names) == MOST_CHANNELS:
            raise source.error(
                f"has more than {MOST_CHANNELS:,} rows, the limit on channels",
                "If each row is a timestep, leave out --data.time_axis",
            )
        cells = trimmed(split(text, layout.separator)) or [""]
        samples.append(list(filter(None, cells[start:]))[:_SAMPLED_CELLS])
        names.append(tidy(cells[:1])[0] if named else "")
        line_numbers.append(line)
        end = max(end, min(len(cells), layout.width))
    if end <= start:
        raise source.error("has names but no numbers", "Leave out --data.time_axis")
    if (roles := Columns(source, names, samples).roles).listed:
        raise source.error("has rows of spike times or of labels", "Save it with a column for each")
    if layout.names is not None:
        source.note("The header was taken to name the timesteps, and left out.")

    left_out = dict.fromkeys(range(start), Reason.UNWANTED)
    left_out |= dict.fromkeys(range(end, layout.width), Reason.EMPTY)
    parser = Parser(source, layout, list(range(start, end)), left_out)
    channel_at = {line_numbers[row]: channel for channel, row in enumerate(roles.channels)}
    steps, size = end - start, np.dtype(float).itemsize
    with tempfile.TemporaryFile() as file:
        for batch in open_body(source)[1]:
            if wanted := [line for line in batch if line[0] in channel_at]:
                for (line, _), values in zip(wanted, parser.parse(wanted), strict=True):
                    file.seek(channel_at[line] * steps * size)
                    file.write(values.tobytes())
        file.flush()
        stored = np.memmap(file, float, "r", shape=(len(channel_at), steps))
        stride = max(1, _BLOCK_VALUES // len(stored))
        for step in range(0, steps, stride):
            yield Block(np.array(stored[:, step : step + stride].T, order="C"), roles.names)
