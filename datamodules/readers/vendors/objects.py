"""MNE's and pynapple's objects in memory. Neither library is imported to recognise them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from datamodules.readers.arrays import spikes
from datamodules.readers.arrays.variable import Numbers, Other, Variable, pieces
from datamodules.readers.options import ReadingOptions
from datamodules.readers.vendors import through_mne


def library_of(data: Any) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return next(iter(packages & {"mne", "pynapple"}), None)


def object_variable(data: Any, options: ReadingOptions) -> Variable:
    if library_of(data) == "mne" and hasattr(data, "ch_names") and hasattr(data, "get_data"):
        return through_mne.as_numbers(data, options)
    if not hasattr(data, "time_support"):
        return Other("", "is no time series.\nGive a Raw, Epochs, Tsd, TsdFrame or TsGroup.")
    spans = np.asarray(data.time_support.values)
    if not hasattr(data, "d"):
        units = dict(data.items()) if hasattr(data, "items") else {0: data}
        names, trains = [f"unit_{key}" for key in units], [unit.t for unit in units.values()]
        return spikes.from_trains("", names, trains, options, 1.0, [spans] * len(units))
    times, names = np.asarray(data.t), list(map(str, getattr(data, "columns", ())))
    found = Numbers("", data.shape, partial(pieces, np.asarray(data.d)), True, lambda: names)
    return replace(found, times=times.take, breaks=np.searchsorted(times, spans[1:, 0]).tolist())
