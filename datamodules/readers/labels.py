"""A small file of numbers or labels, such as an animal's behaviour, read whole."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers import arrays, table
from datamodules.readers.files import list_files
from datamodules.readers.options import ReadingOptions
from datamodules.readers.table.cells import Kind, split, usual_kind
from datamodules.readers.table.source import TableFile
from datamodules.readers.table.text import read_lines


def read_columns(
    path: Path, variable: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each column by name, and the rows' times if there are any."""
    if path.is_dir():
        raise InputError(f"{path} is a folder.\nGive --data.path a file.")
    list_files(path, (*table.EXTENSIONS, *arrays.EXTENSIONS, ".txt"))
    if path.suffix.lower() in arrays.EXTENSIONS:
        for guess in () if variable else ("behaviour", "behavior"):
            with suppress(InputError):
                return _numbers(
                    list(
                        arrays.read_array(
                            path, ReadingOptions(guess, missing="mask", trusting=True)
                        )
                    )
                )
        return _numbers(
            list(arrays.read_array(path, ReadingOptions(variable, missing="mask", trusting=True)))
        )
    options = ReadingOptions(missing="mask", trusting=True)
    labels = _labels(TableFile(path, options))
    try:
        numbers, times = _numbers(list(table.read_table(path, options)))
    except InputError as error:
        if not (labels and re.search("has (no numbers|only times)", str(error))):
            raise
        numbers, times = {}, None
    rows = len(next(iter((numbers or labels).values())))
    columns = numbers | {name: values for name, values in labels.items() if len(values) == rows}
    if variable and variable not in columns:
        raise InputError(f'{path} has no column "{variable}".\nChoose from: {", ".join(columns)}.')
    return {variable: columns[variable]} if variable else columns, times


def _numbers(blocks: list[Block]) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    whole = Block.then(*blocks)
    return dict(zip(whole.channels, whole.values.T, strict=True)), whole.times


def _labels(source: TableFile) -> dict[str, np.ndarray]:
    """The columns of text, under a header in the first line, in which values repeat."""
    lines = [text for _, text in read_lines(source)] or [""]
    separator = max(",;\t", key=lines[0].count)
    names, *rows = (split(text, separator) for text in lines)
    columns = zip(names, zip(*rows, strict=False), strict=False)
    return {
        name: np.array(cells)
        for name, cells in columns
        if usual_kind(cells[:200]) is Kind.TEXT and 2 * len(set(cells)) <= len(cells)
    }
