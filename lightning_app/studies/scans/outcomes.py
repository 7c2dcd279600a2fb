"""Trains one run of a scan, and keeps how it ended."""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from datamodules.errors import InputError
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.runs.history import History
from lightning_app.system.storage import write_json
from lightning_app.training.fitting import Fitting

OUTCOME = "outcome.json"
"""A run whose folder has this file is finished, even if it diverged or ran out of time."""


@dataclass
class RunOutcome:
    metrics: dict[str, list[float]]
    """The last validation, by replica."""
    notes: list[str]
    """By replica, and empty where there is nothing to say."""

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        if not (path := folder / OUTCOME).exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            metrics = {
                name: [math.nan if value is None else value for value in values]
                for name, values in stored["metrics"].items()
            }
            return cls(metrics, stored["notes"])
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged.\nDelete it, and it is made again.") from None

    def write(self, folder: Path) -> None:
        write_json(folder / OUTCOME, asdict(self))


def finish(run: Fitting, folder: Path | None) -> RunOutcome:
    """Train for as long as is left. A replica that diverges gets NaN, and the others go on."""
    engine, divergence = run.parts.engine, run.monitoring.divergence
    if run.was_finished and run.checkpoint:  # It ended just before its outcome was written.
        curves = History.of(run.checkpoint, folder).curves()
        last = {name: values[:, -1] for name, values in curves.items() if name != "timesteps"}
        metrics = {name: values.tolist() for name, values in last.items()}
        if state := run.checkpoint.callbacks.get(divergence.state_key):
            divergence.load_state_dict(state)
    else:
        divergence.spares_others = True
        with suppress(DivergedError):  # No replica is left.
            run.train(folder)
        observer = run.parts.learner._framework.observer
        metrics = {name: values.tolist() for name, values in observer.metrics.items()}

    note = "" if run.has_reached_its_length else f"stopped at timestep {engine.clock:,}"
    notes = [note if metrics else "no validation"] * engine.ensemble.total
    for replica, timestep in divergence.timesteps.items():
        notes[replica] = f"diverged at timestep {timestep:,}"
        for values in metrics.values():
            values[replica] = math.nan
    finite = {
        name: [value if math.isfinite(value) else math.nan for value in values]
        for name, values in metrics.items()
    }
    return RunOutcome(finite, notes)
