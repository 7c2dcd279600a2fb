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
_MENTIONS_TIME = re.compile(r"\b(times?|timestamps?)\b")
_COUNTED = re.compile(r"index|idx|unnamed|step|point|sample(?! time)|frame(?! time)|tick|row")
_LEAST_ROUNDED = 10
"""The fewest values from which steps that are only roughly even mean anything."""


def _stem(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"[(\[].*", "", name[:100].lower())).strip()


def words(name: str) -> str:
    """In lower case and apart, however the name joins them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name[:100])
    return re.sub(r"[\W_]+", " ", spaced).lower().strip()


def names_a_clock(name: str) -> bool:
    stem = _stem(name)
    return bool(_TIME_NAME.fullmatch(stem) or (name and _SHORT_NAME.fullmatch(stem)))


def names_a_time(name: str) -> bool:
    """Whether the name leaves no doubt, whatever the values do."""
    return bool(_TIME_NAME.fullmatch(_stem(name))) or words(name) in ("t", "frame", "spike time")


def is_named_clock(name: str, values: np.ndarray) -> bool:
    if names_a_clock(name):
        return runs_like_a_clock(name, values)
    return bool(_MENTIONS_TIME.search(words(name))) and mostly_rises(values)


def mostly_rises(values: np.ndarray) -> bool:
    steps = np.diff(_known(values))
    return bool((steps > 0).sum() >= max(_LEAST_ROUNDED, 4 * (steps < 0).sum()))


def counters(head: np.ndarray) -> list[int]:
    """The columns that rise in equal steps, though they may wrap round, stall or jitter."""
    with np.errstate(all="ignore"):
        steps = np.diff(head, axis=0)
        rising = np.flatnonzero((steps >= 0).mean(0) >= 0.8)
    return [c for c in rising.tolist() if _counts(_known(head[:, c]))]


def _counts(values: np.ndarray) -> bool:
    if len(steps := np.diff(values)) < _LEAST_ROUNDED:
        return False
    if (usual := np.median(steps)) > 0 and (np.abs(steps - usual) < 1e-4 * usual).mean() >= 0.8:
        return True
    if (steps < 0).any() or (steps > 0).sum() < _LEAST_ROUNDED:
        return False
    line, jitter = np.linspace(values[0], values[-1], len(values)), steps - steps.mean()
    # A slow signal may rise as straight, but its steps change smoothly.
    is_rough = jitter[1:] @ jitter[:-1] <= 0.3 * (jitter @ jitter)
    return bool(is_rough and np.abs(values - line).max() < 0.02 * np.ptp(values))


def runs_like_a_clock(name: str, values: np.ndarray) -> bool:
    """A clock may run backwards or restart with each trial. One named in full may also stall."""
    steps = np.diff(_known(values))
    if _TIME_NAME.fullmatch(_stem(name)):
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
    return bool(_TRIAL_NAME.fullmatch(_stem(name)))


def numbers_trials(name: str, values: np.ndarray) -> bool:
    """Whole numbers, each of which lasts for a run of rows."""
    if not names_trials(name) or not len(values) or (values != np.rint(values)).any():
        return False
    runs = 1 + np.count_nonzero(np.diff(values))
    return bool(2 * runs <= len(values) and values.min() >= 0)


def named_unit(name: str) -> float | None:
    """The seconds in the unit that a name gives."""
    parts = words(name).split()
    for unit, seconds in _SECONDS_IN.items():
        if any(re.fullmatch(unit, word) for word in (*parts, "".join(parts))):
            return seconds
    return None


def seconds_per_unit(name: str, values: np.ndarray) -> float | None:
    """For a column that is known to be a clock or an index. None if it is the latter."""
    if unit := named_unit(name):
        return unit
    if not len(values := _known(values)) or _COUNTED.search(words(name)):
        return None
    for since_1970 in 1e-9, 1e-6, 1e-3, 1.0:
        if 6e8 < values[0] * since_1970 < 4e9:
            return since_1970
    named = names_a_time(name) or words(name) == "ts"
    return 1.0 if named or (values != np.rint(values)).any() else None


def _known(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[np.abs(values) < 1e300])
