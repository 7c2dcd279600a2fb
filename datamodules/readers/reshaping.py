"""Making timesteps of rows that are not: spikes are counted, and long tables are pivoted."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from datamodules.block import Block, Listed
from datamodules.readers.arrays import spikes
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.variable import Numbers, Variable, pieces
from datamodules.readers.channels import listed, unique
from datamodules.readers.lists import names_a_site, unpadded
from datamodules.readers.options import JUDGED_ROWS, LEAST_ROWS, ReadingOptions

_OF_UNITS = re.compile(r"unit|spike|spk|neuron|cluster", re.IGNORECASE)
_FAR = 5
"""How many times the range of the other rows a first row must lie outside it."""
_AS_IT_IS = "--data.time_axis 0 takes each row for a timestep"


def as_timesteps(path: Path, blocks: Iterator[Block], options: ReadingOptions) -> Iterator[Block]:
    """A list is rearranged in memory. Anything else goes through block by block."""
    first = next(blocks)
    if first.listed is None:
        yield first if options.rows_are_timesteps else _without_false_start(path, first)
        yield from blocks
        return
    whole = first.then(*blocks)
    found = (_pivoted if first.listed.form == "long" else _counted)(whole, first.listed, options)
    if found is None:
        found = _row_by_row(whole, first.listed)
        if first.listed.form == "spike columns":
            found = found.noting(
                "Every column only rises, and was read as a signal. If they are spike times, "
                "give their unit with --data.sample_rate: 1 for seconds."
            )
    again = replace(options, variable=None, columns=first.listed.wanted, time_axis=None)
    for block in read_series(path, [found], again):
        yield block._replace(notes=[*whole.notes, *block.notes])


def _without_false_start(path: Path, block: Block) -> Block:
    """Such as a row of sample counts under the header."""
    first, rest = block.values[:1], block.values[1:JUDGED_ROWS]
    if len(rest) < LEAST_ROWS:
        return block
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
        beyond = (np.maximum(first[0] - high, low - first[0]) / (high - low))[high > low]
    is_count = np.ptp(first) == 0 and first[0, 0] >= LEAST_ROWS and first[0, 0] % 1 == 0
    untimed = block.times is not None and np.isnan(block.times[:2]).tolist() == [True, False]
    is_far = 2 * (beyond > _FAR).sum() > first.size
    if not (is_far or (is_count and (untimed or (len(beyond) > 1 and (beyond > 0.5).all())))):
        return block
    note = f"Left out the first row of {path.name}: it is unlike all that follow. {_AS_IT_IS}."
    return block.rows(slice(1, None))._replace(notes=[*block.notes, note])


def _counted(whole: Block, plan: Listed, options: ReadingOptions) -> Variable | None:
    """None if the columns turn out to be signals that only rise."""
    if whole.keys is None or whole.times is None:
        trains = [unpadded(column) for column in whole.values.T]
        if not options.sample_rate and _only_rise(trains, whole.channels):
            return None
        names = [f"unit_{n}" if n.isdigit() else n for n in whole.channels]
        found = spikes.from_trains("", names, trains, options, plan.seconds)
        if not isinstance(found, Numbers) and _are_equally_long(trains) and not options.sample_rate:
            return None
        note = f"Took each column for a unit's spike times; {_AS_IT_IS}."
    else:
        keys, rest = whole.keys, list(whole.channels)
        site = next(filter(names_a_site, rest), None)
        if site and (both := spikes.by_site(keys, whole.values[:, rest.index(site)])) is not None:
            keys = both
            rest.remove(site)
        found = spikes.from_list("", whole.times, keys, options, plan.seconds, whole.trials)
        unused = f", and left out {listed(rest)}" if rest else ""
        note = f"Took each row for a spike{unused}; {_AS_IT_IS}."
        if untimed := np.count_nonzero(~np.isfinite(whole.times)):
            note += f" Left out {untimed:,} row(s) with no time."
    return found.noting(note) if isinstance(found, Numbers) else found


def _are_equally_long(columns: list[np.ndarray]) -> bool:
    return len(columns) > 1 and len({len(column) for column in columns}) == 1


def _only_rise(columns: list[np.ndarray], names: Sequence[str]) -> bool:
    """As running totals do. Units hardly ever fire equally often, unless they are simulated."""
    if not _are_equally_long(columns):
        return False
    if any(_OF_UNITS.search(name) for name in names):
        return False
    steps = np.diff(columns)
    by_chance = np.median(steps.std(1) - 0.8 * steps.mean(1)) > 0 and (steps == 0).mean() < 0.1
    return not (by_chance and np.min(columns) >= 0)


def _pivoted(whole: Block, plan: Listed, _: ReadingOptions) -> Variable | None:
    """None if the keys turn out to label stretches of one series."""
    assert whole.keys is not None
    labels, firsts, key, counts = np.unique(whole.keys, True, True, True)
    if len(labels) == 1 or (placed := _rows(whole, key, firsts, counts)) is None:
        return None
    row, used = placed
    kinds = np.unique(key[used])
    kinds = kinds[np.argsort(firsts[kinds])] if labels.dtype.kind == "U" else kinds
    column = np.zeros(len(labels), int)
    column[kinds] = np.arange(len(kinds))
    names = spikes.label_names(labels[kinds], plan.key or "channel")
    as_given, whole = whole, _without_properties(whole, key, firsts)
    if len(whole.channels) > 1:
        names = [f"{channel}_{name}" for name in names for channel in whole.channels]
    whole, row, column = whole.rows(used), row[used], column[key[used]]
    starts, row = np.unique(row, True, True)[1:]
    if len(np.unique(row * len(kinds) + column)) < len(row):
        return _row_by_row(as_given, plan).noting(
            f'warning: several rows have one time and one "{plan.key}", so each row was taken for '
            "a timestep. To separate them, give each session a file of its own, or number the "
            "trials in a column `trial`."
        )
    if len(starts) * len(kinds) > 100 * len(row):
        return None
    matrix = np.full((len(starts), len(kinds), len(whole.channels)), np.nan)
    matrix[row, column] = whole.values
    whole = whole._replace(times=_seconds(whole, plan))
    found = _as_numbers(matrix.reshape(len(starts), -1), unique(names), whole, starts)
    dropped = f" Left out {(~used).sum():,} row(s) of no whole cycle." * (not used.all())
    return found.noting(
        *whole.notes, f'Separated the rows by "{plan.key or "a column"}".{dropped} {_AS_IT_IS}.'
    )


def _without_properties(whole: Block, key: np.ndarray, firsts: np.ndarray) -> Block:
    """A column that never changes for a key, such as a cell's depth, only describes it."""
    varies = (whole.values != whole.values[firsts[key]]).any(0)
    if varies.all() or not varies.any():
        return whole
    names = np.array(whole.channels)
    note = f"Left out column {listed(names[~varies].tolist())}: constant for each channel."
    return whole._replace(
        values=whole.values[:, varies], channels=names[varies].tolist(), notes=[note]
    )


def _rows(
    whole: Block, key: np.ndarray, firsts: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The timestep of each row, and whether it is used."""
    everything = np.ones(len(key), bool)
    if whole.times is not None:
        moment = np.unique(whole.times, return_inverse=True)[1]
        moment += 0 if whole.trials is None else whole.trials * len(key)
        if len(np.unique(moment)) <= 0.6 * len(key):
            return moment, everything
    if (np.diff(key) != 0).mean() > 0.5:  # They take turns, each at its own time.
        common = counts > counts.max() / 2
        cycle = np.cumsum(key == np.flatnonzero(common)[firsts[common].argmin()])
        used = common[key] & (cycle > 0)
        if (used & (cycle == cycle[-1])).sum() < common.sum():
            used &= cycle < cycle[-1]
        # Where the first source has dropped a row, another's comes twice.
        once = np.zeros(len(key), bool)
        once[np.unique(cycle * len(counts) + key, return_index=True)[1]] = True
        return cycle, used & once
    in_one_piece = np.count_nonzero(np.diff(key)) < len(counts)
    if whole.times is None and in_one_piece and np.ptp(counts) == 0:
        return np.argsort(np.argsort(key, kind="stable")) % counts[0], everything
    return None


def _row_by_row(whole: Block, plan: Listed) -> Numbers:
    """A list that is not rearranged: each row is a timestep."""
    whole = whole._replace(times=_seconds(whole, plan))
    return _as_numbers(whole.values, list(whole.channels), whole, slice(None))


def _seconds(whole: Block, plan: Listed) -> np.ndarray | None:
    return whole.times * plan.seconds if whole.times is not None and plan.seconds else None


def _as_numbers(
    matrix: np.ndarray, names: list[str], whole: Block, rows: np.ndarray | slice
) -> Numbers:
    times, trials = (None if a is None else a[rows].take for a in (whole.times, whole.trials))
    read = partial(pieces, matrix)
    return Numbers(
        "", matrix.shape, read, True, lambda: names, times=times, trials=trials, plain=True
    )
