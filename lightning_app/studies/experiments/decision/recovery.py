"""Accuracy on the validation trials, followed through learning or relearning."""

import hashlib
import io
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.analysis.behaviour import time_to_recover
from lightning_app.inference.model import Model
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import last_checkpoint
from lightning_app.system.storage import write_bytes

MARGIN = 0.005
"""Within this of its former accuracy, the thesis counts a network as recovered."""


@dataclass
class Recovery:
    """All but `trials` are [networks, validations], with NaN for what was not measured."""

    trials: np.ndarray
    """The inactivated trials before each validation; for an intermittent one, as expected."""
    accuracy: np.ndarray
    decision_time: np.ndarray
    alpha: np.ndarray

    def time(self, before: np.ndarray) -> np.ndarray:
        """Infinite for a network that did not recover."""
        return time_to_recover(self.trials, self.accuracy, before - MARGIN)

    def least_time(self, before: np.ndarray) -> np.ndarray:
        """A network that did not recover counts with the length of the run."""
        return self.time(before).clip(max=self.trials[-1])

    def plot(self, panel: Axes, name: str, label: str, color: Any) -> None:
        values = getattr(self, name)
        whole = np.isfinite(values).all(0)
        plots.over_seeds(panel, self.trials[whole], values[:, whole], label, color)
        plots.finish(panel, "inactivated trials", name.replace("_", " "))


def restarted(lab: Lab, start: Model, config: str, **event: Any) -> Model:
    """A new run from the weights of `start`, so with a fresh optimiser."""
    options = {"init_from": last_checkpoint(start), "inactivation.events": [event]}
    return lab.untrained("relearning", f"decision/{config}", common.options(lab) | options)


def follow(
    run: Model, points: list[int], before: np.ndarray, whole_to: int = -1, alpha_of: str = ""
) -> Recovery:
    """Train, and validate at each of `points`, which count inactivated trials.

    Validation costs more than training, so beyond `whole_to` a network that has recovered is left
    out. The result is kept in the run's folder.
    """
    events = run.parts.inactivation.events
    identity = repr((points, before.round(6).tolist(), whole_to, alpha_of, events)).encode()
    kept = last_checkpoint(run).with_name(
        f"recovery-{hashlib.sha256(identity).hexdigest()[:8]}.npz"
    )
    if kept.exists():
        with np.load(kept) as arrays:
            return Recovery(**arrays)
    found = Recovery(np.array(points), *np.full((3, run.replicas, len(points)), np.nan))
    first, share = _trial(run), events[0].trials if events else 1
    for column, trials in enumerate(points):
        due = np.flatnonzero(np.isinf(found.time(before)) | (trials <= whole_to))
        if not len(due):
            break
        _learn_until(run, first + round(trials / share))
        behaviour = common.Behaviour(run, "val", due.tolist())
        found.accuracy[due, column] = behaviour.accuracy
        found.decision_time[due, column] = behaviour.time
        if alpha_of and trials <= whole_to:
            found.alpha[:, column] = common.criteria(common.reductions(run, alpha_of))
    np.savez(file := io.BytesIO(), **asdict(found))
    write_bytes(kept, file.getvalue())
    return found


def _trial(run: Model) -> int:
    trials = run.stream.read("train", run.engine.clock, 1).trials
    assert trials
    return int(trials.number[0])


def _learn_until(run: Model, trial: int) -> None:
    stream, stop = run.stream, run.stream.trial_start(trial)
    while steps := min(stream.batch_steps, stop - run.engine.clock):
        chunk = run.parts.mark(stream.read("train", run.engine.clock, steps))
        chunk.own = stream.own_chunks(chunk, run.engine.ensemble.local)
        run.engine.learn(chunk)
