"""Lining a file's channels up with those that a network takes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from datamodules.errors import InputError
from datamodules.readers.options import unnamed_channels


class Match(NamedTuple):
    columns: list[int]
    """For each wanted channel, where it is among those found."""
    notes: list[str]


def match_channels(
    found: Sequence[str], wanted: Sequence[str], source: object, *, named: bool = False
) -> Match:
    """By name. Where either side has no names, by position. `named` says that 0, 1, 2 are names."""
    found, wanted = list(found), list(wanted)
    place = {name: column for column, name in enumerate(found)}
    missing = [name for name in wanted if name not in place]
    reordered = not missing and len(found) == len(wanted)
    if (is_unnamed(found) and not (named and not missing)) or (
        is_unnamed(wanted) and not reordered
    ):
        if len(found) == len(wanted):
            notes = [] if found == wanted else ["Channels were matched by position, not by name."]
            return Match(list(range(len(wanted))), notes)
        raise InputError(
            f"{source} has {len(found)} channel(s), where {len(wanted)} are expected.\n"
            "Give data with the same channels, or choose them with --data.columns."
        )
    if missing:
        raise InputError(
            f"{source} lacks the channel(s) {listed(missing)}; it has {listed(found)}.\n"
            "Give data with the same channel names."
        )
    extra = sorted(place.keys() - set(wanted), key=place.__getitem__)
    notes = [f"Left out {listed(extra)}: not among the expected channels."] if extra else []
    return Match([place[name] for name in wanted], notes)


def is_unnamed(channels: Sequence[str]) -> bool:
    return list(channels) == unnamed_channels(len(channels))


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + more


def unique(names: list[str]) -> list[str]:
    """An empty name becomes column_2 after its position, and a second "a" becomes a_2."""
    taken, uses = set(names), Counter[str]()
    result = []
    for position, name in enumerate(names):
        stem = new = name or f"column_{position}"
        uses[stem] += 1
        if uses[stem] > 1 or (not name and stem in taken):
            while new in taken:
                new = f"{stem}_{uses[stem]}"
                uses[stem] += new in taken
        taken.add(new)
        result.append(new)
    return result


def positions(wanted: Sequence[str], names: Sequence[str], where: object) -> list[int]:
    """Of the channels in --data.columns. A name wins over a position that reads the same."""
    place = {
        name: c for keys in (unnamed_channels(len(names)), names) for c, name in enumerate(keys)
    }
    if unknown := [name for name in wanted if name not in place]:
        raise InputError(
            f"{where} has no column {listed(unknown)}.\nGive --data.columns positions from 0 to "
            f"{len(names) - 1}, or names among {listed(names, 40)}."
        )
    if len(set(found := [place[name] for name in wanted])) < len(found):
        raise InputError(f"{where} has a column that --data.columns names twice.\nName each once.")
    return found


def made_up(names: Sequence[str]) -> list[str]:
    """Those that say only where a channel stood in its file, or how a program numbered it."""
    parts, taken = (name.rpartition("_") for name in names), {*names, "column", "unit", "roi"}
    found = ["".join(part) for part in parts if part[2].isdigit() and part[0] in taken]
    return list(names) if is_unnamed(names) else found
