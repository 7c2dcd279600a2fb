"""Telling a time, an index or a trial's number from a channel."""

import re

import numpy as np

_TIME_NAME = re.compile(
    r"((elapsed|rel(ative)?|abs(olute)?|unix|posix|epoch|utc|local|system|sample|frame|lsl) ?)?"
    r"(times?|time ?stamps?|time ?(step|point)s?|date ?(time)?|index|idx|elapsed|unnamed 0|zeit"
    r"|datum|temps|tiempo|tempo|tijd|tid|czas|fecha|время|дата|时间|時間)"
    r"( (in )?([mnuµμ]?s|m?secs?|(milli|micro)?seconds|min(utes)?|h|hours|days|utc|unix))?"
)
# These may as well name a temperature, a count or an electrode.
_SHORT_NAME = re.compile(
    r"(t|ts|n|i|id|no|nr|m?s|secs?|seconds|millis|min|minutes|hours?|day|year|clock|tick|epoch"
    r"|(sample|frame|row|step|scan|bin)s? ?(n[or]|num(ber)?|id|count(er)?)?|)( ([muµ]?s|sec))?"
)
_TRIAL_NAME = re.compile(r"(trial|sweep)s? ?(n[or]|num(ber)?s?|ids?|index|idx)?")
_SECONDS_IN = {
    r"ms|msecs?|millis(ec(ond)?s?)?": 1e-3,
    r"[uµμ]s|usecs?|micros(ec(ond)?s?)?": 1e-6,
    r"ns|nanos(ec(ond)?s?)?": 1e-9,
    r"min(ute)?s?": 60.0,
    r"h|hours?": 3600.0,
    r"days?": 86400.0,
    r"s|sec(ond)?s?": 1.0,
}
_COUNTED = re.compile(r"index|idx|unnamed|step|point|sample(?! time)|frame(?! time)|tick|row")
_LEAST_ROUNDED = 10
"""The fewest values from which steps that are only roughly even mean anything."""


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"[(\[].*", "", name[:100].lower())).strip()


def names_a_clock(name: str) -> bool:
    words = _words(name)
    return bool(_TIME_NAME.fullmatch(words) or (name and _SHORT_NAME.fullmatch(words)))


def runs_like_a_clock(name: str, values: np.ndarray) -> bool:
    """A clock may run backwards or restart with each trial. One named in full may also stall."""
    steps = np.diff(_known(values))
    if _TIME_NAME.fullmatch(_words(name)):
        return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.8 * len(steps))
    if len(steps) == 0:
        return False
    usual = np.median(steps)
    regular = np.abs(steps - usual) < 0.1 * abs(usual)
    return bool((steps > 0).all() or regular.mean() >= 0.8)


def rises_evenly(values: np.ndarray) -> bool:
    values = _known(values)
    if len(values) < 3 or (np.diff(values) <= 0).any():
        return False
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = 0.5 if len(values) >= _LEAST_ROUNDED else 1e-4
    return bool(np.abs(values - line).max() < tolerance * step)


def names_trials(name: str) -> bool:
    return bool(_TRIAL_NAME.fullmatch(_words(name)))


def numbers_trials(name: str, values: np.ndarray) -> bool:
    """Whole numbers, each of which lasts for a run of rows."""
    if not names_trials(name) or not len(values) or (values != np.rint(values)).any():
        return False
    runs = 1 + np.count_nonzero(np.diff(values))
    return bool(2 * runs <= len(values) and values.min() >= 0)


def seconds_per_unit(name: str, values: np.ndarray) -> float | None:
    """For a column that is known to be a clock or an index. None if it is the latter."""
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower().split()
    for unit, seconds in _SECONDS_IN.items():
        if any(re.fullmatch(unit, word) for word in (*words, "".join(words))):
            return seconds
    if not len(values := _known(values)) or _COUNTED.search(" ".join(words)):
        return None
    for since_1970 in 1e-9, 1e-6, 1e-3, 1.0:
        if 6e8 < values[0] * since_1970 < 4e9:
            return since_1970
    named = _TIME_NAME.fullmatch(_words(name)) or words in (["t"], ["ts"])
    return 1.0 if named or (values != np.rint(values)).any() else None


def _known(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[np.abs(values) < 1e300])
