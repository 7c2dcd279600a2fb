"""What each column of numbers is, judged by its name and its first rows, in any format."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from datamodules.block import Block, Listed
from datamodules.errors import InputError
from datamodules.readers import clocks
from datamodules.readers.channels import is_unnamed, listed, positions, unique
from datamodules.readers.lists import find_list, takes_turns
from datamodules.readers.options import LEAST_ROWS, ReadingOptions, unnamed_channels

_FLAG_NAME = re.compile(
    r"\b(markers?|trig(ger)?s?|events?|flags?|status|ttl|sync|not used|unused|annotations?)\b"
)
_SENSOR_NAME = re.compile(r"\b(acc(el\w*)?|gyro\w*|magnetometer|aux|battery|likelihood)\b")
_COUNT_NAME = re.compile(r"unit|spike|spk|count|neuron|cell|cluster")


class Reason(Enum):
    """Why a column is not a channel."""

    CLOCK = "a time, date or index"
    TRIAL = "the trial of each row"
    KEY = "whose each row is"
    FLAG = "a flag or a marker; --data.columns can keep it"
    LABEL = "text"
    EMPTY = "empty"
    SPARSE = "in only some rows"
    UNWANTED = "not among --data.columns"


@dataclass
class Roles:
    """The columns of one file."""

    where: object
    """How an error begins."""
    given: Sequence[str]
    """Each column's name, which may be empty."""
    head: np.ndarray
    """[first rows, columns], with a code for each distinct text, and dates in seconds."""
    options: ReadingOptions
    known: Mapping[int, Reason] = field(default_factory=dict)
    """The columns that do not hold plain numbers."""
    units: Sequence[str] = ()

    def __post_init__(self) -> None:
        numbers = unnamed_channels(len(self.given))
        self._named = any(self.given) and list(self.given) != numbers
        self.given = self.given if self._named else [""] * len(numbers)
        self._names = unique(list(self.given)) if self._named else numbers
        # A name wins over a position.
        self._place = {name: c for keys in (numbers, self._names) for c, name in enumerate(keys)}
        self.left_out = self._recognise()
        self.trial = next(iter(self._that_are(Reason.TRIAL)), None)
        timers = sorted(self._that_are(Reason.CLOCK), key=lambda c: not self._unit(c))
        self.clock = timers[0] if timers and self._unit(timers[0]) else None
        self.key: int | None = None
        self._last_resort: list[int] = []
        self.listed = self._find_list(timers)
        self.channels = self._choose()
        self.names = [self._names[c] for c in self.channels]
        self.names = self.names if self._named else numbers[: len(self.channels)]
        if not self.listed:
            self.clock = self.clock if self.clock in self.left_out else None
        self.trial = self.trial if self.trial in self.left_out else None
        self._factor = 1.0 if self.listed or self.clock is None else self._unit(self.clock) or 1.0

    def block(self, values: np.ndarray, column: Callable[[int], np.ndarray]) -> Block:
        """From the channels' values, and a way to the same rows of any other column."""
        times, trials, keys = (
            None if c is None else column(c) for c in (self.clock, self.trial, self.key)
        )
        return Block(
            values,
            self.names,
            times=None if times is None else self._factor * times,
            trials=None if trials is None else np.nan_to_num(trials, nan=-1).astype(np.int64),
            listed=self.listed,
            keys=keys,
        )

    def notes(self, what: str = "column") -> list[str]:
        lines, last = [], max(self.channels, default=0)
        for reason in Reason:
            told = self._that_are(reason)
            # What trailing separators make is no column to the user.
            told = [
                c for c in told if self.given[c] or c < last or np.isfinite(self.head[:, c]).any()
            ]
            if told:
                which = f"{what} {listed([self._names[c] for c in told])}"
                which = which if self._named else f"the file's {which} (counting from 0)"
                lines.append(f"Left out {which}: {reason.value}.")
        if renamed := [self._names[c] for c in self.channels if self._names[c] != self.given[c]]:
            lines += [f"Empty or repeated names became {listed(renamed)}."] * self._named
        return lines if self.options.columns or self.listed else lines + self._doubts()

    def _that_are(self, reason: Reason) -> list[int]:
        return sorted(c for c, its in self.left_out.items() if its is reason)

    def _recognise(self) -> dict[int, Reason]:
        found, head = dict(self.known), self.head
        for c, name in enumerate(self.given):
            if not name:
                continue
            if found.get(c) in (None, Reason.LABEL) and clocks.numbers_trials(name, head[:, c]):
                found[c] = Reason.TRIAL
            elif c not in found and clocks.is_named_clock(name, head[:, c]):
                found[c] = Reason.CLOCK
        if 0 not in found and not self.given[0] and head.shape[1] > 1:
            is_index = self._named and clocks.runs_like_a_clock("", head[:, 0])
            found |= {0: Reason.CLOCK} if is_index or clocks.rises_evenly(head[:, 0]) else {}
        rest = [c for c in range(head.shape[1]) if c not in found]
        self._guessed = {}
        if len(head) >= LEAST_ROWS and rest and not self.options.trusting:
            self._guessed = {rest[c]: Reason.CLOCK for c in clocks.counters(head[:, rest])}
            signals = [c for c in rest if c not in self._guessed]
            self._guessed |= dict.fromkeys(self._flags(signals), Reason.FLAG)
            if len(self._guessed) == len(rest) > 1:  # With nothing else, they must be meant.
                self._guessed = {}
        return found | self._guessed

    def _flags(self, columns: list[int]) -> list[int]:
        """Codes among measurements. Among counts, 0 and 1 are a measurement too."""
        values = np.nan_to_num(self.head[:, columns])
        whole, changes = (values == np.rint(values)).all(0), (values[1:] != values[:-1]).mean(0)
        measured = ~whole | ((np.ptp(values, axis=0) > 100) & (changes > 0.8))
        codes = whole & (np.abs(values).min(0) <= 1)
        codes &= (changes < 0.1) | np.isin(values, (0, 1)).all(0)
        if 2 * measured.sum() <= (changes > 0).sum():
            codes[:] = False
        flags = []
        for i in np.flatnonzero(whole | (changes < 0.1)):
            name = clocks.words(self.given[columns[i]])
            is_code = codes[i] and changes[i] > 0 and not _COUNT_NAME.search(name)
            is_code = is_code and not _wanders(values[:, i])
            flags += [columns[i]] if is_code or _FLAG_NAME.search(name) else []
        return flags

    def _title(self, column: int) -> str:
        return f"{self.given[column]} {self.units[column] if self.units else ''}".strip()

    def _unit(self, column: int) -> float | None:
        """The seconds in one step of a clock. None for an index, or a guess that may be wrong."""
        values = self.head[:, column]
        if column in self.known:
            return 1.0 if np.isfinite(values).any() else None
        if column in self._guessed and (np.diff(values) < 0).any():
            return None
        return clocks.seconds_per_unit(self._title(column), values)

    def _find_list(self, timers: list[int]) -> Listed | None:
        """Rows that are not timesteps. Naming the key's column as a channel overrules this."""
        options = self.options
        texts, taken = self._that_are(Reason.LABEL), {*self._that_are(Reason.EMPTY), self.trial}
        columns = [c for c in range(len(self.given)) if c not in taken]
        plan = find_list(self.given, self.head, columns, texts, timers)
        if plan is None or options.rows_are_timesteps:
            return None
        is_ours = self._place.keys() >= set(options.columns or ())
        asked = {self._place[name] for name in options.columns or () if is_ours}
        as_before = options.expected and self._place.keys() >= set(options.expected)
        if plan.key is not None and (plan.key in asked or as_before):
            return None
        self.key, self.clock, unit = plan.key, plan.clock, None
        if plan.key is None:
            self.left_out = {c: r for c, r in self.left_out.items() if c not in plan.trains}
            unit = clocks.named_unit(self._title(plan.trains[0]))
        else:
            self.left_out[plan.key] = Reason.KEY
        if plan.clock is not None:
            self.left_out[plan.clock] = Reason.CLOCK
            is_plain = plan.form == "long" or plan.clock in self.known
            unit = (
                self._unit(plan.clock) if is_plain else clocks.named_unit(self._title(plan.clock))
            )
        key = "" if plan.key is None else self.given[plan.key]
        return Listed(plan.form, key, unit, None if is_ours else options.columns)

    def _choose(self) -> list[int]:
        everything, expected = range(len(self.given)), self.options.expected
        if self.options.columns and not (self.listed and self.listed.wanted):
            chosen = positions(self.options.columns, self._names, self.where)
            self.left_out = dict.fromkeys(set(everything) - set(chosen), Reason.UNWANTED)
            return chosen
        if self.listed:
            return [c for c in everything if c not in self.left_out]
        # A guess gives way to the channels that a network takes.
        if self._named and not is_unnamed(expected):
            kept = [self._place.get(name) for name in expected]
        else:
            lacking = len(expected) - len(everything) + len(self.left_out)
            guesses = sorted(self._guessed, key=lambda c: self._guessed[c] is Reason.CLOCK)
            flags = sum(reason is Reason.FLAG for reason in self._guessed.values())
            kept = [*guesses[:lacking]] if lacking in (flags, len(guesses)) else []
        for column in kept:
            if column in self.left_out and self.left_out[column] is not Reason.EMPTY:
                del self.left_out[column]
        if len(self.left_out) == len(everything):  # With nothing else, a guess must give way.
            self._last_resort = sorted(self._guessed) or [
                c for c in self._that_are(Reason.TRIAL) if c not in self.known
            ]
            self.left_out = {c: r for c, r in self.left_out.items() if c not in self._last_resort}
        if len(self.left_out) == len(everything):
            raise InputError(
                f"{self.where} has only times, indices or text: {listed(self._names)}.\n"
                "If one of them is a channel, name it with --data.columns."
            )
        return [c for c in everything if c not in self.left_out]

    def _doubts(self) -> list[str]:
        lines, named = [], [(c, self.given[c]) for c in self.channels if self.given[c]]
        if self._last_resort:
            lines.append(
                f"warning: {listed([self._names[c] for c in self._last_resort])} looks like a "
                "time, an index or a flag, and is learned since there is no other channel."
            )
        for column, name in named:
            if (column == 0 or len(name) > 3) and clocks.names_a_clock(name):
                lines.append(f'Kept "{name}" as a channel: it does not run like a clock.')
        sensors = [name for _, name in named if _SENSOR_NAME.search(clocks.words(name))]
        if 0 < len(sensors) < len(named):
            lines.append(
                f"warning: {listed(sensors)} may be other sensors than the rest, and are learned "
                "too. --data.columns chooses the channels."
            )
        if period := self._cycle():
            lines.append(
                f"warning: the rows repeat in a cycle of {period}, as if sources took turns. "
                "To separate them, add a column `channel` that says whose each row is."
            )
        return lines

    def _cycle(self) -> int | None:
        """Less proof is needed where that many rows share each time."""
        margins = dict.fromkeys((2, 3, 4), 0.2)
        for clock in self._that_are(Reason.CLOCK):
            sharing = int(np.median(np.unique(self.head[:, clock], return_counts=True)[1]))
            margins |= {sharing: 0.7} if 1 < sharing <= len(self.head) // 3 else {}
        values = self.head[:, self.channels]
        return next((p for p, margin in margins.items() if takes_turns(values, p, margin)), None)


def _wanders(values: np.ndarray) -> bool:
    """Up and down through several levels, one at a time, as a slow and coarse measurement does."""
    steps = np.diff(values)
    return bool(np.ptp(values) > 2 and steps.min() == -1 and steps.max() == 1)
