"""Headers of several rows, in which the last row does not tell the channels apart."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate, takewhile
from typing import NamedTuple

from datamodules.readers.channels import listed, unique
from datamodules.readers.table.cells import fitted, trimmed
from datamodules.readers.table.headers import tidy
from datamodules.readers.table.source import TableFile

_PROPERTY = re.compile(r"[^\W\d][\w ]*[=:]")
_NAMING = re.compile(r"(?!unit).*(title|name|label|channel)", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str] | None
    row: int
    """Lines before this one are titles."""
    start: int
    units: Sequence[str] = ()


NamesOf = Callable[[int], list[str] | None]


def improved(source: TableFile, header: Header, rows: list[list[str]], names_of: NamesOf) -> Header:
    """A network that was trained on the last row's names keeps them."""
    last, expected = header.names or [], set(source.options.expected)
    if _PROPERTY.fullmatch(last[0]):
        better = _from_properties(header, rows, names_of)
    elif len(set(trimmed(last))) < len(trimmed(last)):
        better = _from_levels(source, header, rows, names_of)
    else:
        return header
    is_new = expected <= set(unique(tidy(better.names or [])))
    return (
        better._replace(names=last)
        if not is_new and expected <= set(unique(tidy(last)))
        else better
    )


def _from_properties(header: Header, rows: list[list[str]], names_of: NamesOf) -> Header:
    """Rows such as `Title=` and `Range=` each give one property of every channel."""
    start = header.start + len(
        list(takewhile(lambda row: _PROPERTY.fullmatch(row[0]), rows[header.start :]))
    )
    for row in range(start):
        if (
            _PROPERTY.fullmatch(key := rows[row][0])
            and _NAMING.match(key)
            and (names := names_of(row))
        ):
            return Header(["", *names[1:]], row, start)
    return header._replace(start=start)


def _from_levels(
    source: TableFile, header: Header, rows: list[list[str]], names_of: NamesOf
) -> Header:
    last = trimmed(header.names or [])
    above = list(takewhile(bool, map(names_of, reversed(range(header.row)))))[::-1]
    levels = [fitted(level or [], len(last)) for level in above]
    # Merged cells name the first of their columns.
    filled = [[level[0], *accumulate(level[1:], _or_left)] for level in levels]
    for level, whole in zip(levels[::-1], filled[::-1], strict=True):
        if level == whole and len(set(level[1:])) == len(last) - 1 > 1:
            usual = Counter(last[1:]).most_common(1)[0][0]
            for odd in sorted(set(last[1:]) - {usual}):
                marked = [name for name, cell in zip(level, last, strict=True) if cell == odd]
                source.note(
                    f'{source.path.name} marks {listed(marked)} as "{odd}". They are read too.'
                )
            return header._replace(
                names=[level[0] or last[0], *level[1:]], row=header.row - len(levels)
            )
    varied = [level for level in filled if len(set(level[1:])) > 1]
    names = ["_".join(filter(None, parts)) for parts in zip(*varied, last, strict=True)]
    if len(set(names)) < len(names):
        return header
    # pandas gives the index's name a row of its own.
    has_index_name = header.start < len(rows) - 1 and len(trimmed(rows[header.start])) == 1
    return Header(names, header.row - len(levels), header.start + has_index_name, header.units)


def _or_left(left: str, cell: str) -> str:
    return cell or left
