"""EEG and MEG, as MNE reads them: in volts and teslas."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.block import Block
from datamodules.readers import arrays
from datamodules.readers.arrays.series import read_series
from datamodules.readers.arrays.spikes import within
from datamodules.readers.arrays.variable import BLOCK_VALUES, Numbers
from datamodules.readers.channels import listed
from datamodules.readers.files import explaining, extension
from datamodules.readers.options import ReadingOptions

EXTENSIONS = ".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".cnt", ".snirf", ".sqd", ".con"
_OF_NO_CONCERN = "position", "montage", "coordinate", "naming convention", "filter", "date"
_BOUNDARIES = "boundary", "edge", "new segment"


def read_with_mne(path: Path, options: ReadingOptions) -> Iterator[Block]:
    with explaining(path):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RuntimeWarning)
                recording = _opened(path)
        except (AttributeError, KeyError):
            if extension(path) != ".set":
                raise
            # Other programs write these with fewer fields than MNE needs.
            yield from arrays.read_array(path, replace(options, variable="data"))
            return
        said = (" ".join(str(w.message).split()) for w in caught if w.category is RuntimeWarning)
        notes = [f"MNE: {s}" for s in said if not any(word in s.lower() for word in _OF_NO_CONCERN)]
        if extension(path) in (".edf", ".bdf"):
            recording, more = _checked_edf(path, recording, options)
            notes += more
        yield from read_series(path, [as_numbers(recording, options).noting(*notes)], options)


def _checked_edf(path: Path, raw: Any, options: ReadingOptions) -> tuple[Any, list[str]]:
    """MNE does not tell of pauses, nor that it brings every channel to the fastest one's rate."""
    import mne

    with path.open("rb") as file:
        header = file.read(256)
        count = int(header[252:].strip(b" \0"))
        fields = file.read(256 * count).decode("latin-1")
    notes = []
    if header[193:197] == b"DF+D":
        notes.append("warning: the file may have pauses, and is read as if it had none.")
    sizes = fields[216 * count :].replace("\0", " ")
    samples = {
        fields[16 * n : 16 * n + 16].strip(): int(sizes[8 * n : 8 * n + 8]) for n in range(count)
    }
    samples = {name: samples[name] for name in raw.ch_names if name in samples}
    if len(set(samples.values())) > 1 and options.columns and set(options.columns) <= set(samples):
        samples = {name: samples[name] for name in options.columns}
        raw = mne.io.read_raw(path, include=list(samples), verbose="error")
    if slower := [name for name, size in samples.items() if size < max(samples.values())]:
        notes.append(
            f"warning: {listed(slower)} were sampled more slowly, and are interpolated to the "
            "fastest rate. Channels that --data.columns names keep the rate that they share."
        )
    return raw, notes


def _opened(path: Path) -> Any:
    import mne

    try:
        return mne.io.read_raw(path, verbose="warning")
    except (TypeError, ValueError) as not_continuous:
        others = {".set": [mne.read_epochs_eeglab], ".fif": [_fif_epochs]}
        for read in others.get(extension(path), []):
            try:
                return read(path, verbose="error")
            except (TypeError, ValueError):
                continue
        raise not_continuous


def _fif_epochs(path: Path, verbose: str) -> Any:
    import mne

    return mne.read_epochs(path, preload=False, verbose=verbose)


def as_numbers(recording: Any, options: ReadingOptions) -> Numbers:
    """A Raw, an Epochs or an Evoked. Triggers and bad channels are read only on request."""
    info, names = recording.info, list(recording.ch_names)
    kinds = dict(zip(names, recording.get_channel_types(), strict=True))
    aside = [
        n for n in names if (kinds[n] == "stim" or n in info["bads"]) and n not in options.expected
    ]
    aside = [] if options.columns or aside == names else aside
    picks = [number for number, name in enumerate(names) if name not in aside]
    tally = Counter(kinds[names[pick]] for pick in picks)
    sorts = ", ".join(f"{count} {kind}" for kind, count in tally.items())
    notes = [f"Sampled at {info['sfreq']:g} Hz, in volts or other SI units: {sorts}."]
    notes += [f"Left out {listed(aside)}: triggers, or marked as bad."] if aside else []
    rate, is_raw = info["sfreq"], hasattr(recording, "n_times")
    steps, start = (
        (recording.n_times, 0.0) if is_raw else (len(recording.times), recording.times[0])
    )
    trials = len(recording.drop_bad(verbose="error")) if hasattr(recording, "drop_bad") else 0

    def read(_: int) -> Iterator[np.ndarray]:
        if is_raw:
            for first in range(0, steps, stride := max(1, BLOCK_VALUES // len(names))):
                yield recording.get_data(picks, first, first + stride, verbose="error").T
        for trial in range(trials):
            yield recording.get_data(picks, item=trial, verbose="error")[0].T
        if not is_raw and not trials:
            yield recording.get_data(picks).T

    found = Numbers(
        "",
        (int(steps) * max(1, trials), len(picks)),
        read,
        time_first=True,
        channels=lambda: [names[pick] for pick in picks],
        notes=lambda: notes,
        times=lambda rows: start + rows % steps / rate,
        trials=(lambda rows: rows // steps) if trials else None,
    )
    return _annotated(found, recording) if is_raw else found


def _annotated(found: Numbers, raw: Any) -> Numbers:
    marks, rate = raw.annotations, raw.info["sfreq"]
    starts = np.rint((marks.onset - raw.first_time) * rate)
    words = [str(description).lower() for description in marks.description]
    cut = np.array([any(boundary in word for boundary in _BOUNDARIES) for word in words], bool)
    bad = np.array([word.startswith("bad") for word in words], bool) & ~cut
    spans = np.column_stack([starts, starts + np.rint(marks.duration * rate)])[bad]
    kept = (lambda rows: ~within(rows, spans)) if bad.any() else None
    return replace(
        found, breaks=starts[cut].tolist(), kept=kept, why="the file marks the time as bad"
    )
