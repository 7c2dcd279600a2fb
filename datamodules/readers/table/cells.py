"""Splitting a line into cells, and what a cell holds."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto

import numpy as np

SPACES = " "
"""As a separator, any run of spaces and tabs."""

_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞|1\.#(inf|ind|qnan)0*|nan\(ind\))|<?n\.?/?a\.?>?|null|none|nat"
    r"|missing|[-–—]+|[?.]|#(n/a|nv|div/0!|value!|num!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-\d\d|\d{8}(?=T)"
    rf"|\d\d?\.?[- ]{_MONTH}([- ]\d{{2,4}})?|{_MONTH}[- ]\d\d?(,? \d{{4}})?|\d+ days?"
)
_TIME = r"\d+:\d\d(:\d\d)?([.,:]\d+)? ?([ap]m)? ?(z|utc|gmt)?([-+]\d\d:?(\d\d)?)?"
_DATE = re.compile(rf"([a-z]{{3,9}},? )?({_DAY})(,?[ T_]+({_TIME}|\d{{6}}z?))?|{_TIME}", re.I)
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}((,\d\d)*(?=,)|)(?P<by>[{other}'’ ])\d{{3}}((?P=by)\d{{3}})*"
        rf"([{mark}]\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("−–－．\xa0\u202f\u2009", "---.   ", "\u200b\u200e\u200f\ufeff")
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)[dD](?=[-+]\d)")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*+)"|([^ \t]+)')


class Kind(Enum):
    NUMBER = auto()
    MISSING = auto()
    DATE = auto()
    TEXT = auto()


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and the spaces round them."""
    if separator == SPACES:
        found = _SPACED_CELL.findall(text)
        return [(bare or quoted.replace('""', '"')).strip() for quoted, bare in found]
    cells = text.split(separator)
    if '"' in text:
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def fitted(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing or not finite, and None if it is something else."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY).strip()
    value = _plain_number(cell, decimal)
    if value is not None:
        return value if math.isfinite(value) else math.nan
    if _MISSING.fullmatch(cell):
        return math.nan
    if grouped := _GROUPED[decimal].fullmatch(cell):
        return _plain_number(cell.replace(grouped["by"], ""), decimal)
    return _plain_number(_FORTRAN_EXPONENT.sub("e", cell), decimal)


def _plain_number(cell: str, decimal: str) -> float | None:
    # Python would read the label 1_2 as 12.
    if "_" in cell or (decimal == "," and ("." in cell or cell.endswith(","))):
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return None


def any_number(cell: str) -> float | None:
    """With either decimal mark, for judging a table before its mark is known."""
    value = number(cell, ".")
    return number(cell, ",") if value is None else value


def numbers(cells: Iterable[str]) -> np.ndarray:
    """A column's values, with NaN for whatever is not a number."""
    cells = list(cells)
    # A column that needs its comma to be a decimal mark somewhere has it so throughout.
    if not any("." in cell for cell in cells):
        cells = [cell.replace(",", ".") for cell in cells]
    if "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([any_number(cell) for cell in cells], dtype=float)


def kind(cell: str) -> Kind:
    value = any_number(cell)
    if value is not None:
        return Kind.MISSING if math.isnan(value) else Kind.NUMBER
    return Kind.DATE if _DATE.fullmatch(" ".join(cell.split())) else Kind.TEXT


def usual_kind(cells: Iterable[str]) -> Kind:
    """What most of the cells that are not missing hold. A tie goes to numbers."""
    counts = Counter(map(kind, cells))
    usual = max(Kind.NUMBER, Kind.DATE, Kind.TEXT, key=counts.__getitem__)
    return usual if counts[usual] else Kind.MISSING
