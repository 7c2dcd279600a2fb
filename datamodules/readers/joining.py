"""Whether the files of a folder follow on from each other, or are different signals of one time."""

import re
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from datamodules.readers import clocks
from datamodules.readers.channels import listed
from datamodules.readers.lists import names_a_key

_ROLE = re.compile(
    r"lfp|eeg|emg|ecg|eog|mua|spikes?|spks|counts|rates|dff|f|fneu|neuropil|deconvolved|denoised"
    r"|raw|filtered|smoothed|zscored|traces|neural|activity|positions?|pos|speed|velocity|pupil"
    r"|behaviou?r|stim|stimul(us|i)|licks?|wheel|times?|clusters|amplitudes"
)
_CONDITIONS = {"baseline", "control", "sham", "rest", "pre", "post", "before", "after", "washout"}
_COMPARED_ROWS, _COMPARED_FILES = 2000, 20


def _words(folder: Path, file: Path) -> frozenset[str]:
    """Those of a name that do more than number it."""
    found = clocks.words(str(file.relative_to(folder).with_suffix(""))).split()
    return frozenset(word for word in found if len(word) > 1 and not word.isdigit())


def doubts(folder: Path, files: list[Path], values: np.ndarray, lengths: list[int]) -> list[str]:
    """A warning, if the files may not be one series. `values` has the rows of all of them."""
    return _by_names(folder, files) or _by_values(folder, files, values, lengths)


def _by_names(folder: Path, files: list[Path]) -> list[str]:
    roles = {frozenset(filter(_ROLE.fullmatch, _words(folder, file))): file for file in files}
    words = {word for file in files for word in _words(folder, file)}
    if words & _CONDITIONS:  # Beside these, "stim" is one more condition.
        roles = {role - {"stim"}: file for role, file in roles.items()}
    if len(roles) > 1:
        return _not_one_series(folder, list(roles.values()), "are named as different signals")
    return []


def _by_values(
    folder: Path, files: list[Path], values: np.ndarray, lengths: list[int]
) -> list[str]:
    if values.shape[1] == 1 and all(names_a_key(re.sub(r"\d+$", "", file.stem)) for file in files):
        return _not_one_series(folder, files, "seem to hold a channel each")
    edges = list(pairwise(np.cumsum([0, *lengths])))
    kinds: dict[frozenset[str], int] = {}
    for number, file in enumerate(files):
        kinds.setdefault(_words(folder, file), number)
    lines = []
    for pair in combinations(list(kinds.values())[:_COMPARED_FILES], 2):
        both = [files[number] for number in pair]
        one, other = (
            np.diff(np.nan_to_num(values[slice(*edges[n])][:_COMPARED_ROWS]), axis=0).astype(float)
            for n in pair
        )
        if lengths[pair[0]] != lengths[pair[1]] or len(one) < 10 or not (one.any() and other.any()):
            continue
        sizes = np.linalg.norm(one), np.linalg.norm(other)
        if max(sizes) > 5 * min(sizes) or abs(np.vdot(one, other)) > 0.5 * sizes[0] * sizes[1]:
            return _not_one_series(folder, both, "seem to be different signals of the same time")
        lines.append(
            f"warning: {both[0].name} and {both[1].name} are equally long, and were joined in "
            "time. If they are different signals, choose with --data.files."
        )
    return lines[:1]


def _not_one_series(folder: Path, files: list[Path], cause: str) -> list[str]:
    names = listed([str(file.relative_to(folder)) for file in files])
    return [
        f"warning: {folder} holds files that {cause}, and they were joined in time: {names}. Give "
        "--data.path one of them, or choose with --data.files, where '*' joins them all."
    ]
