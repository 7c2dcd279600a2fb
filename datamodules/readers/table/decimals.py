"""Telling a decimal point from a decimal comma."""

from collections import Counter
from collections.abc import Iterable

from datamodules.readers.table.cells import number
from datamodules.readers.table.source import TableFile, shown

_ENOUGH_VOTES = 50


def find_decimal(source: TableFile, cells: Iterable[tuple[int, str]], separator: str) -> str | None:
    """The mark that some cells, each with its line's number, use. None if they hold no mark."""
    votes = Counter[str]()
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
            if votes.total() == _ENOUGH_VOTES:
                break
        elif point and comma and abs(point - comma) > 0:
            doubtful.setdefault("," if "," in cell else ".", (line, cell))

    if votes:
        return votes.most_common(1)[0][0]
    if "," in doubtful:
        line, cell = doubtful[","]
        raise source.error_at(
            line,
            f"the comma in {shown(cell)} could mark decimals or thousands",
            "Pass --data.decimal ',' for decimals, or --data.decimal '.' for thousands",
        )
    if doubtful and separator != ",":
        source.note(
            "The point in numbers like 1.234 was read as a decimal point: "
            "if it marks thousands, pass --data.decimal ','."
        )
    return "." if doubtful else None
