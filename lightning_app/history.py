"""`validation.csv`: every validation metric of every replica, through a run."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from lightning_app.storage import write_bytes, writing

HISTORY = "validation.csv"


class History:
    def __init__(self, folder: Path, first_step: int) -> None:
        """Rows from `first_step` on, which a killed run may have left, are dropped."""
        self.path = folder / HISTORY
        *lines, _unfinished = self.path.read_bytes().split(b"\n") if self.path.exists() else [b""]
        times = [line.partition(b",")[0] for line in lines]
        self._has_header = any(time.isdigit() and int(time) < first_step for time in times)
        kept = [
            line + b"\n"
            for line, time in zip(lines, times, strict=True)
            if self._has_header and not (time.isdigit() and int(time) >= first_step)
        ]
        write_bytes(self.path, b"".join(kept))

    def add(self, timestep: int, metrics: Mapping[str, Tensor]) -> None:
        rows = csv.writer(text := io.StringIO())
        if not self._has_header:
            rows.writerow(["timestep", "replica", *metrics])
        by_replica = zip(*(values.tolist() for values in metrics.values()), strict=True)
        rows.writerows([timestep, replica, *row] for replica, row in enumerate(by_replica))
        with writing(self.path), self.path.open("ab") as file:
            file.write(text.getvalue().encode())
        self._has_header = True


def read_history(folder: Path, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """The timesteps, and [replicas, timesteps] values."""
    with (folder / HISTORY).open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    times = np.unique([int(row["timestep"]) for row in rows])
    return times, np.array([float(row[metric]) for row in rows]).reshape(len(times), -1).T
