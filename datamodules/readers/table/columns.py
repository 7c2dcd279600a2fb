"""Choosing which columns are channels."""

import re
from enum import Enum
from typing import NamedTuple

from datamodules.readers.channels import listed
from datamodules.readers.clocks import (
    names_a_clock,
    numbers_trials,
    rises_evenly,
    runs_like_a_clock,
)
from datamodules.readers.options import unnamed_channels
from datamodules.readers.table.cells import Kind, kind, numbers, usual_kind
from datamodules.readers.table.headers import unique
from datamodules.readers.table.layout import TableLayout
from datamodules.readers.table.source import Line, TableFile, shown

_SAMPLED_ROWS = 500
_QUANTITY = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|"  # An accountant's negative numbers.
    r"[-+(]?[$€£] ?-?[\d.,]+\)?|[-+]?[\d.,]+ ?[%$€£]|[-+]?\d+[.,]\d+ ?[^\W\d]{1,4}"
)
_TOTAL = re.compile(r"\s*(grand |sub)?total", re.IGNORECASE)


class Column(NamedTuple):
    name: str
    """Empty if it has none."""
    cells: list[str]
    """The first few."""


class Reason(Enum):
    """Why a column is not a channel."""

    CLOCK = "a time, date or index"
    TRIAL = "the trial of each row"
    LABEL = "text"
    EMPTY = "empty"
    UNWANTED = "not among --data.columns"

    def admits(self, cell: str) -> bool:
        """Whether a later cell bears this out. If not, its row may not be data."""
        if self is Reason.CLOCK:
            return cell[:1].isdigit() or kind(cell.strip()) is not Kind.TEXT
        if self is Reason.EMPTY:
            return not cell or kind(cell.strip()) is not Kind.NUMBER
        return not _TOTAL.fullmatch(cell)


class Choice(NamedTuple):
    positions: list[int]
    names: list[str]
    left_out: dict[int, Reason]


def sample_columns(layout: TableLayout, lines: list[Line]) -> list[Column]:
    rows = [layout.cells(text) for _, text in lines[:_SAMPLED_ROWS]]
    names = layout.names or [""] * layout.width
    return [Column(name, cells) for name, *cells in zip(names, *rows, strict=True)]


def choose_channels(source: TableFile, columns: list[Column], named: bool) -> Choice:
    given = [column.name for column in columns]
    named = named and given != unnamed_channels(len(given))
    names = unique(given) if named else unnamed_channels(len(columns))
    if source.options.columns:
        positions = _wanted(source, source.options.columns, names)
        left_out = dict.fromkeys(sorted(set(range(len(names))) - set(positions)), Reason.UNWANTED)
    else:
        left_out = _recognise(source, columns, names, named)
        positions = [position for position in range(len(names)) if position not in left_out]
    if not positions:
        raise source.error(
            f"has only times, indices or text: {listed(names)}",
            "If one of them is a channel, name it with --data.columns",
        )

    what = "row" if source.options.time_axis == 1 else "column"
    for reason in Reason:
        # What trailing separators make is no column to the user.
        told = [p for p, r in left_out.items() if r is reason]
        told = [p for p in told if given[p] or any(columns[p].cells) or p < max(positions)]
        if told:
            source.note(f"Left out {what} {listed([names[p] for p in told])}: {reason.value}.")
    if not named:
        return Choice(positions, unnamed_channels(len(positions)), left_out)
    if renamed := [names[p] for p in positions if names[p] != given[p]]:
        source.note(f"Empty or repeated names became {listed(renamed)}.")
    return Choice(positions, [names[p] for p in positions], left_out)


def _wanted(source: TableFile, wanted: tuple[str, ...], names: list[str]) -> list[int]:
    # A name wins over a position.
    place = {
        name: p for keys in (unnamed_channels(len(names)), names) for p, name in enumerate(keys)
    }
    if unknown := [name for name in wanted if name not in place]:
        raise source.error(
            f"has no column {listed(unknown)}",
            f"Give --data.columns positions from 0 to {len(names) - 1}, "
            f"or names among {listed(names, 40)}",
        )
    positions = [place[name] for name in wanted]
    if len(set(positions)) < len(positions):
        raise source.error("has a column that --data.columns names twice", "Name each one once")
    return positions


def _recognise(
    source: TableFile, columns: list[Column], names: list[str], named: bool
) -> dict[int, Reason]:
    left_out = {}
    filled = sum(any(column.cells) for column in columns)
    for position, ((name, cells), label) in enumerate(zip(columns, names, strict=True)):
        usual = usual_kind(cells[:: len(cells) // 20 + 1])
        usual = usual if usual is Kind.NUMBER else usual_kind(cells)
        leading = position == 0 and filled > 1
        if not any(cells):
            left_out[position] = Reason.EMPTY
        elif named and label in source.options.expected:
            continue
        elif numbers_trials(name, numbers(cells)):
            left_out[position] = Reason.TRIAL
        elif usual is Kind.DATE:
            left_out[position] = Reason.CLOCK
        elif usual is Kind.TEXT:
            if not names_a_clock(name):
                _refuse_quantities(source, label, cells)
            left_out[position] = Reason.LABEL
        elif named and (names_a_clock(name) or (leading and not name)):
            if runs_like_a_clock(name, numbers(cells)):
                left_out[position] = Reason.CLOCK
            elif leading or len(name) > 3:
                source.note(f"Kept {shown(label)} as a channel: it does not run like a clock.")
        elif leading and rises_evenly(numbers(cells)):
            if named:
                source.note(
                    f"Kept {shown(label)} as a channel, though it rises evenly: "
                    "if it is a time, leave it out with --data.columns."
                )
            else:
                left_out[position] = Reason.CLOCK
    return left_out


def _refuse_quantities(source: TableFile, name: str, cells: list[str]) -> None:
    """Cells such as 1.5 mV are a channel, which must not pass for labels."""
    quantities = [cell for cell in cells if _QUANTITY.fullmatch(cell)]
    if 2 * len(quantities) > len(cells):
        raise source.error(
            f"has numbers with units or signs attached in column {shown(name)}, "
            f"such as {shown(quantities[0])}",
            "Save them as plain numbers, or leave the column out with --data.columns",
        )
