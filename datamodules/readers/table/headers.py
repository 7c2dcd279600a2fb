"""Rows of names: what passes for one, and how its names are tidied."""

import re
import unicodedata
from collections import Counter
from itertools import pairwise

import numpy as np

from datamodules.readers.clocks import rises_evenly
from datamodules.readers.table.cells import SPACES, Kind, kind, numbers, split, trimmed

_UNIT = re.compile(
    r"[(\[].*[)\]]|[pnuµμmckM]?(s|V|A|m|g|Hz|T|S|N|Pa|W|Ohm|Ω)([/^²³].*)?|(°|deg ?)[CF]?|[%-]|K"
    r"|(?i:secs?|seconds|min|h|a\.?u\.?|volts?|rad|dB|counts?|px|ppm|bpm|rpm|mmHg|units?|df/f)"
)
_WHOLE_NUMBER = re.compile(r"[0-9]{1,15}")


def split_names(text: str, separator: str, width: int) -> list[str]:
    """The cells of a line above the data, split to match the data's width if they can be."""
    is_comment = bool(re.match(r"#+ ?[^#,;\t|]", text))
    text = text.lstrip("#") if is_comment else text
    cells = split(text, separator)
    if separator == SPACES:
        # Names may hold spaces, and np.savetxt writes whatever header it is given.
        ways = [split(text, "\t"), split(text, ","), cells, re.split(r"\s{2,}", text.strip())]
        ways.append(re.split(r"(?<!\s)\s++(?![(\[])", text.strip()))
        return next((way for way in ways if len(way) == width), cells)
    return cells


def are_units(cells: list[str], above: list[str]) -> bool:
    """Whether a row gives the units of the names above it. Units repeat, where names do not."""
    counts = Counter(filter(None, cells))
    # An empty name is part of a merged cell, whose columns the row below tells apart.
    is_merged = any(cell and not name for cell, name in zip(cells[1:], above[1:], strict=False))
    names_differ = len(set(trimmed(above))) == len(trimmed(above)) and not is_merged
    return all(_UNIT.fullmatch(cell) or (names_differ and n > 1) for cell, n in counts.items())


def is_numeric_header(rows: list[list[str]], numeric: list[int]) -> bool | None:
    """Whether the first of some rows of numbers names the others. None if it could be either."""
    first, *below = rows
    if not below:
        return False
    has_index = not first[0] and all(row[0] for row in below)
    columns = [column for column in numeric if column or not has_index]
    if not columns or not all(_WHOLE_NUMBER.fullmatch(first[column]) for column in columns):
        return False
    names = [int(first[column]) for column in columns]
    counts_up = names == list(range(names[0], names[0] + len(names))) and names[0] <= 1
    rising = all(left < right for left, right in pairwise(names))
    cells = [row[column] for row in below for column in columns]
    # Whole numbers stand out only above numbers that are seldom whole.
    stands_out = 2 * sum(bool(re.search(r"[.,]", cell)) for cell in cells) > len(cells)
    if has_index:
        return counts_up or (rising and (stands_out or None))
    if 0 in numeric and rises_evenly(numbers(row[0] for row in rows)):
        return False
    if not rising:
        return (
            None
            if len(set(names)) == len(names) > 2 and _lie_outside(names, cells, stands_out)
            else False
        )
    if len(names) == 1:
        return None if stands_out and names == [0] else False
    if counts_up:
        return stands_out or None
    return None if stands_out and len(names) > 2 else False


def _lie_outside(names: list[int], cells: list[str], stands_out: bool) -> bool:
    """Whether whole numbers are too far from the values below them to be one more row."""
    with np.errstate(all="ignore"):
        below = numbers(cells).reshape(-1, len(names))
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        outside = np.maximum(names - high, low - names) > high - low
    return len(below) >= 10 and bool(outside.any() if stands_out else outside.mean() >= 0.5)


def are_row_names(cells: list[str]) -> bool:
    """R writes these in a first column that its header does not name."""
    if len(set(cells)) < len(cells):
        return False
    if all(map(_WHOLE_NUMBER.fullmatch, cells)):
        return all(int(left) < int(right) for left, right in pairwise(cells))
    return Kind.NUMBER not in map(kind, cells)


def tidy(cells: list[str]) -> list[str]:
    """Names without the apostrophes that keep them as text, and each on one line."""
    if all(re.fullmatch(r"'.*'|", cell) for cell in cells):
        cells = [cell[:-1] for cell in cells]
    names = (cell.removeprefix("'").replace("\u200b", "") for cell in cells)
    return [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
