"""What whole runs show: improvement, memory and scaling."""

import gc
import json
import sys
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from lightning_app.inference.model import Model
from lightning_app.runs.folder import METRICS
from lightning_app.studies.audit.subject import Subject, train
from lightning_app.studies.claims import Verdict
from lightning_app.studies.measuring import (
    last_checkpoint,
    scores_of,
)

SEEDS, FACTORS = 4, (0.5, 1, 2)
_EARLY, _LATE = 500, 2_500  # timesteps
_NO_OBJECTIVE = Verdict(None, {}, "The learner's `measure` gives no objective.")


def improvement(untrained: Model, trained: Model | None) -> Verdict:
    name = untrained.learner.objective
    if (before := scores_of(untrained, "val").get(name)) is None:
        return _NO_OBJECTIVE
    if trained is None:
        return Verdict(False, {f"{name} before": before}, "Training diverged.")
    after = scores_of(trained, "val")[name]
    measured = {
        f"{name} before": before,
        f"{name} after": after,
        "timesteps": trained.engine.clock,
    }
    return Verdict((after < before).all(), measured)


def online(subject: Subject) -> Verdict:
    run, held = subject.untrained({"model.backend": "torch"}), {}
    for steps in _EARLY, _LATE:
        train(run, steps - run.engine.clock)
        held[f"bytes after {steps:,} timesteps"] = _bytes_held(run.learner)
    early, late = held.values()
    state = sum(values.numel() for values in run.engine.state.values())
    return Verdict(late - early < _LATE - _EARLY, held | {"numbers carried as state": state})


def scaling(subject: Subject) -> Verdict:
    learner, falls = subject.untrained({}).learner, []
    measured: dict[str, Any] = {}
    if not learner.resized(1):
        return Verdict(None, {}, "The learner has no option `neurons`, and no `resized`.")
    for factor in FACTORS:
        options = {f"model.{name}": value for name, value in learner.resized(factor).items()}
        label = ", ".join(f"{name} {value}" for name, value in learner.resized(factor).items())
        if (before := scores_of(subject.untrained(options), "val").get(learner.objective)) is None:
            return _NO_OBJECTIVE
        if (run := subject.trained(options | {"model.replicas": 1})) is None:
            return Verdict(False, measured, f"Training diverged with {label}.")
        after = scores_of(run, "val")[learner.objective]
        speed = json.loads(last_checkpoint(run).with_name(METRICS).read_text())[
            "timesteps_per_second"
        ]
        measured[f"{label}: final {learner.objective}"] = after.item()
        falls.append(((before - after) / np.abs(before)).item())
        measured[f"{label}: relative fall"] = falls[-1]
        measured[f"{label}: µs per timestep"] = 1e6 / speed
    return Verdict(falls[0] > 0 and min(falls) >= falls[0] / 2, measured)


def _bytes_held(root: object) -> int:
    """In all that can be reached from it, other than code."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not isinstance(value, type | ModuleType | FunctionType):
            seen.add(id(value))
            total += sys.getsizeof(value)
            total += value.untyped_storage().nbytes() if isinstance(value, Tensor) else 0
            waiting += gc.get_referents(value)
    return total
