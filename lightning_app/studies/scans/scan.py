"""A scan, from its checks to its table."""

import gc
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from lightning_app.config.grid import Grid, label_of
from lightning_app.config.settings import Settings
from lightning_app.inference.writers.arrays import write_table
from lightning_app.runs.folder import LAST, FolderTakenError, claim
from lightning_app.studies.scans.identity import TABLE, Identity, adopt, identity_of
from lightning_app.studies.scans.outcomes import RunOutcome, finish
from lightning_app.studies.scans.planning import Apply, PlannedRun, naming, plan
from lightning_app.system.console import console
from lightning_app.system.lightning import contained
from lightning_app.system.signals import Stopped, restoring_handlers
from lightning_app.training.fitting import Fitting

Table = dict[str, list[Any]]
"""Equally long columns, by their names."""


class Scan:
    def __init__(self, settings: Settings, grid: Grid, apply: Apply) -> None:
        """Checks every point as `fit` would, and writes nothing."""
        self.settings, self.grid = settings, grid
        self.outcomes: dict[str, RunOutcome] = {}
        """Those of the finished runs."""
        self._identities: dict[str, Identity] = {}
        self._remarks: list[str] = []
        with contained():
            self.runs = plan(settings, grid, apply)
        for name, run in self.runs.items():
            with naming(run.options), _by_itself():
                self._check(name, run)

    @contextmanager
    def claim(self) -> Iterator[Path]:
        """The scan's folder, locked. What is finished in it counts as done."""
        with ExitStack() as stack:
            try:
                folder = stack.enter_context(claim(self.settings, None, self._root))
            except FolderTakenError as error:
                raise InputError(
                    f"{error.folder} already holds a run.\nPass another --run_dir."
                ) from None
            adopt(folder, self._identities)
            for name in self.runs:
                if outcome := RunOutcome.read(folder / name):
                    self.outcomes[name] = outcome
            yield folder

    def train(self, folder: Path | None) -> None:
        """Finish every run. Without a folder it writes nothing."""
        for line in dict.fromkeys(self._remarks):
            self._say(line)
        self._write_table(folder)
        for number, (name, run) in enumerate(self.runs.items(), 1):
            title = f"Run {number} of {len(self.runs)}"
            about = label_of(run.options) or f"{len(run.points)} points"
            if name in self.outcomes:
                self._say(f"{title} is finished: {about}.")
                continue
            self._say(f"{title}: {about}.")
            with naming(run.options), _by_itself():
                self._train(name, title, folder)

    def table(self) -> Table:
        """A row for each seed of each point, in the grid's order."""
        homes = {point: name for name, run in self.runs.items() for point in run.points}
        outcomes = [self.outcomes[name] for name in self.runs if name in self.outcomes]
        metrics = dict.fromkeys(name for outcome in outcomes for name in outcome.metrics)
        rows = []
        for point in self.grid.points:
            name = homes[point]
            outcome = self.outcomes.get(name)
            found = outcome.metrics if outcome else {}
            for seed, replica in enumerate(self.runs[name].replicas_of(point)):
                scores = {k: found[k][replica] if k in found else math.nan for k in metrics}
                note = outcome.notes[replica] if outcome else "not finished"
                place = {"run": name, "run_replica": replica, "note": note}
                rows.append(self.grid.options(point) | {"replica": seed} | scores | place)
        return {column: [row[column] for row in rows] for column in rows[0]}

    def _check(self, name: str, run: PlannedRun) -> None:
        fitting = _fitting(run.settings, name)
        parts, options = fitting.parts, fitting.parts.trainer_options
        if fitting.trainer.world_size > 1:
            raise InputError(
                "a scan uses one device.\nLeave out --trainer.devices: replicas use all the cores."
            )
        if not fitting.trainer.limit_val_batches:
            raise InputError(
                "--trainer.limit_val_batches is 0, so the table would be empty.\nLeave it out."
            )
        self._identities[name] = identity_of(fitting)
        self._remarks += parts.stream._framework.describe() + parts.notes
        self._root = options["default_root_dir"]
        self._talks = options["enable_progress_bar"] is not False

    def _train(self, name: str, title: str, folder: Path | None) -> None:
        home = folder / name if folder else None
        settings = replace(self.runs[name].settings, run_dir=home)
        if home and (home / LAST).exists():
            settings = replace(settings, ckpt_path="last", init_from=None, replica=None)
        fitting = _fitting(settings, title)
        with fitting.claim() if home else nullcontext():
            self.outcomes[name] = outcome = finish(fitting, home)
            if home:
                outcome.write(home)
        self._write_table(folder)
        if lost := len(fitting.monitoring.divergence.timesteps):
            self._say(f"warning: {lost} of its {len(outcome.notes)} replica(s) diverged.")
        # A run that gets a signal in its last chunk simply ends, but the next must not begin.
        if number := fitting.parts.checkpointing.stop_signal:
            raise Stopped(number)

    def _write_table(self, folder: Path | None) -> None:
        if folder:
            write_table(folder / TABLE, self.table())

    def _say(self, line: str) -> None:
        if self._talks:
            console.print(line)


def _fitting(settings: Settings, label: str) -> Fitting:
    """Each run gets copies of the user's callbacks, or one run's best score would stop the next."""
    if callbacks := settings.overrides.get("trainer.callbacks"):
        settings = settings.overridden({"trainer.callbacks": deepcopy(callbacks)})
    return Fitting(settings, label)


@contextmanager
def _by_itself() -> Iterator[None]:
    """A run leaves nothing to the next: no seeds, no signal handlers and no weights in memory."""
    with contained(), restoring_handlers():
        yield
    gc.collect()  # A network and its Trainer refer to each other.
