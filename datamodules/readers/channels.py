"""Lining a file's channels up with those that a network takes."""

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
