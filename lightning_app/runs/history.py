"""`validation.csv`: every validation metric of every replica, through a run."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.folder import BEST, LAST
from lightning_app.system.storage import write_bytes, writing

HISTORY = "validation.csv"


class History:
    def __init__(self, content: bytes = b"", before: int = 0) -> None:
        """Rows from timestep `before` on, which a killed run may have left, are dropped."""
        *lines, _unfinished = content.split(b"\n")
        times = [line.partition(b",")[0] for line in lines]
        kept = [
            line + b"\n"
            for line, time in zip(lines, times, strict=True)
            if not (time.isdigit() and int(time) >= before)
        ]
        self._lines = kept if any(line[:1].isdigit() for line in kept) else []
        self._path: Path | None = None

    @classmethod
    def kept_in(cls, folder: Path, before: int) -> "History":
        """What is added goes to the folder's file too."""
        path = folder / HISTORY
        history = cls(path.read_bytes() if path.exists() else b"", before)
        write_bytes(path, b"".join(history._lines))
        history._path = path
        return history

    @classmethod
    def of(cls, checkpoint: Checkpoint, folder: Path | None) -> "History":
        """From the checkpoint if a model saved it, or else from the run's folder."""
        if isinstance(saved := checkpoint.callbacks.get(HISTORY), str):
            return cls(saved.encode(), checkpoint.clock + 1)
        is_run = folder and any((folder / name).exists() for name in (LAST, BEST))
        if folder and is_run and (folder / HISTORY).is_file():
            return cls((folder / HISTORY).read_bytes(), checkpoint.clock + 1)
        return cls()

    def as_state(self) -> dict[str, Any]:
        return {HISTORY: b"".join(self._lines).decode(errors="replace")}

    def add(self, timestep: int, metrics: Mapping[str, Tensor]) -> None:
        rows = csv.writer(text := io.StringIO())
        self._widen(list(metrics))
        if not self._lines:
            rows.writerow(["timestep", "replica", *metrics])
        by_replica = zip(*(values.tolist() for values in metrics.values()), strict=True)
        rows.writerows([timestep, replica, *row] for replica, row in enumerate(by_replica))
        self._lines.append(text.getvalue().encode())
        if self._path:
            with writing(self._path), self._path.open("ab") as file:
                file.write(self._lines[-1])

    def _widen(self, names: list[str]) -> None:
        """A resumed run may have more metrics than it had. Its earlier rows get NaN for those."""
        header = self._lines[0].partition(b"\n")[0].strip().split(b",")[2:] if self._lines else []
        known = [name.decode(errors="replace") for name in header]
        if known and (more := names[len(known) :]) and known == names[: len(known)]:
            first, *others = b"".join(self._lines).splitlines()
            self._lines = [b",".join([first, *map(str.encode, more)]) + b"\r\n"]
            self._lines += [line + b",nan" * len(more) + b"\r\n" for line in others]
            if self._path:
                write_bytes(self._path, b"".join(self._lines))

    def curves(self) -> dict[str, np.ndarray]:
        """`timesteps`, and [replicas, timesteps] for each metric. A damaged file has none."""
        try:
            header, *rows = csv.reader(self.as_state()[HISTORY].splitlines())
            columns = np.array(rows, float).T
            times = np.unique(columns[0]).astype(int)
            metrics = zip(header[2:], columns[2:], strict=True)
            return {"timesteps": times} | {k: v.reshape(len(times), -1).T for k, v in metrics}
        except (ValueError, IndexError, csv.Error):
            return {"timesteps": np.zeros(0, int)}
