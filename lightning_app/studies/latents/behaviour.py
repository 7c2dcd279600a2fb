"""What the animal did, lined up with the rows of a recording."""

from pathlib import Path

import numpy as np

from datamodules.errors import InputError
from datamodules.readers.labels import read_columns
from datamodules.recording import Recording
from lightning_app.studies.latents.window import Window

_MOST_COLUMNS = 50


def read_behaviour(
    path: Path, variable: str | None, stream: Recording, window: Window
) -> dict[str, np.ndarray]:
    """It has a row for each timestep or for each trial, or else a clock of its own."""
    try:
        columns, times = read_columns(path, variable)
    except InputError as error:
        message = str(error).replace("--data.variable", "--behaviour_variable")
        raise InputError(message.replace("--data.path", "--behaviour")) from None
    if len(columns) > _MOST_COLUMNS:
        raise InputError(
            f"--behaviour {path} has {len(columns):,} columns, and the limit is {_MOST_COLUMNS}.\n"
            "Give a file with only what is to be decoded."
        )
    columns = _as_classes(columns)
    rows, timesteps = len(next(iter(columns.values()))), len(stream.data.values)
    trials = len(stream.data.trial_starts) if stream.data.has_trials else None
    if rows == timesteps:
        return {name: values[window.places] for name, values in columns.items()}
    if rows == trials and window.trials is not None:
        return {name: values[window.trials] for name, values in columns.items()}
    if times is not None and window.seconds is not None and (np.diff(times) > 0).all():
        covered = (window.seconds >= times[0]) & (window.seconds <= times[-1])
        if covered.mean() > 0.9 and (np.diff(window.seconds) >= 0).all():
            nearest = np.rint(np.interp(window.seconds, times, np.arange(rows))).astype(int)
            return {
                name: np.where(covered, values[nearest], "" if values.dtype.kind == "U" else np.nan)
                for name, values in columns.items()
            }
    each_trial = f", for each of the {trials:,} trials" if trials else ""
    raise InputError(
        f"--behaviour {path} has {rows:,} rows.\nGive a row for each of the recording's "
        f"{timesteps:,} timesteps{each_trial}, or a column of times on the recording's clock."
    )


def _as_classes(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Columns of 0 and 1, with one 1 in each row, are one variable."""
    table = np.array([values for values in columns.values() if values.dtype.kind != "U"])
    if (
        1 < len(table) == len(columns)
        and np.isin(table, (0, 1)).all()
        and (table.sum(0) == 1).all()
    ):
        return {"class": np.array(list(columns))[table.argmax(0)]}
    return columns
