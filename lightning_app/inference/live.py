"""One timestep at a time, for closed loops and live signals.

A step perceives, as `encode` would, and may then learn, as `learn` would. The two have activity and
clocks of their own, since learning is noisy and spends some timesteps dreaming.
"""

import math
from typing import Any

import numpy as np

from datamodules.chunk import Split, Trials
from datamodules.errors import InputError
from datamodules.readers.memory import as_array
from lightning_app.inference.inputs import Inputs, Targets, by_name
from lightning_app.inference.responses import Arrays, check_replica, diverged
from lightning_app.training.assembly import Parts
from lit_models.engine.stepper import Stepper
from lit_models.observer import Observer

_PREPARED_STEPS = 1_024


class Live:
    def __init__(self, parts: Parts, inputs: Inputs) -> None:
        self.parts, self.inputs, self.engine = parts, inputs, parts.engine
        self.observer = observer = parts.learner._framework.observer
        self._tabulates = (
            type(observer).tabulate is not Observer.tabulate and not inputs.target_sizes
        )
        # A shipped rule reads no Python value that its user could change.
        self._watches = not type(parts.learner).__module__.startswith("lit_models.")
        self._shape = (len(inputs.channels),)
        self._seeing: Stepper | None = None
        self._learning: Stepper | None = None
        self._rows: list[tuple[str, np.ndarray]] = []
        self._replica, self._has_learned, self._trial = 0, False, 0
        self.reset()

    def reset(self) -> None:
        self.settle()
        self._state, self._seen, self._learned = self.engine.resting_state(), 0, 0
        if self._has_learned:  # Otherwise the state of training is not this stepping's.
            self._has_learned, self._trial = False, self._trial + 1
            for name, values in self.engine.state.items():
                values.copy_(self._state[name])

    @property
    def unsettled_steps(self) -> int:
        return self._learning.done if self._learning else 0

    def step(
        self, row: Any, learn: bool, targets: Targets | None, ends_trial: bool, replica: int
    ) -> Arrays:
        scaled, known = self._scaled(row), None
        if targets is not None or self.inputs.target_sizes:
            needed = learn or self.observer.outputs_need_targets
            known = self.inputs.targets(by_name(targets), 1, needed=needed)
        seeing, learning = self._seeing, self._learning
        if (
            seeing is None
            or seeing.done == seeing.steps
            or replica != self._replica
            or (learn and (learning is None or learning.done == learning.steps))
            or (self._watches and not self._refresh(seeing, learning))
        ):
            seeing, learning = self._open(learn, replica)

        step = seeing.done
        for stepper in (seeing, learning) if learn and learning else (seeing,):
            stepper.stimulus[stepper.done] = scaled
            for name, values in known.items() if known else ():
                stepper.targets[name][stepper.done] = values[0]
            if ends_trial and stepper.chunk.trials:
                stepper.chunk.trials.last[stepper.done] = True
            stepper.advance()
        results = self._results(seeing, step)
        if ends_trial:
            self.reset()
        return results

    def settle(self) -> None:
        """Bring the network itself up to date. Call it before anything else uses the network."""
        seeing, learning, self._seeing, self._learning = self._seeing, self._learning, None, None
        if seeing:
            seeing.close()
            self._seen += seeing.done
        if learning and learning.done:
            learning.close()
            if not self.engine.finite_replicas[self._was_finite].all():
                self.parts.learner.load_state_dict(self._before)
                self._state = self.engine.resting_state()
                raise diverged(f"it is back at timestep {self.engine.clock:,}")
            self.engine.clock += learning.done
            self._learned += learning.done
            self._has_learned = True
        for stepper in filter(None, (seeing, learning)):
            stepper.spot_check()

    def _scaled(self, row: Any) -> np.ndarray:
        plain = type(row) is np.ndarray and row.shape == self._shape and row.dtype.kind in "fiu"
        if not (plain and math.isfinite(row.dot(row))):
            names = row.keys() if hasattr(row, "keys") else None
            values = np.array([row[name] for name in names], object) if names is not None else row
            if as_array(values).ndim != 1:
                raise InputError(
                    f"a step takes one row, not shape {as_array(values).shape}.\n"
                    f"Give {self._shape[0]} numbers, or pass many rows to encode."
                )
            row = self.inputs.checked(as_array(values)[None], names)[0]
        scaled: np.ndarray = (row - self.inputs.offset) / self.inputs.scale
        return scaled

    def _results(self, seeing: Stepper, step: int) -> Arrays:
        if not self._rows:
            outputs = self.observer.outputs.items()
            self._rows = [(key, seeing.traces[name][self._replica]) for key, name in outputs]
        first = self._rows[0][1][step]
        if not math.isfinite(first.dot(first) if first.ndim == 1 else first.sum()):
            self.settle()  # It raises if learning is the cause.
        if self._tabulates:
            rows = {key: trace[step : step + 1] for key, trace in self._rows}
            return self.observer.tabulate(seeing.chunk.part(step, step + 1), rows)
        return self.inputs.in_data_units({key: trace[step] for key, trace in self._rows})

    def _refresh(self, seeing: Stepper, learning: Stepper | None) -> bool:
        """Follow what the user has changed. False means that the steppers must be opened anew."""
        return not seeing.is_stale and seeing.refresh() and (not learning or learning.refresh())

    def _open(self, learn: bool, replica: int) -> tuple[Stepper, Stepper | None]:
        learn = learn or self._learning is not None
        self.settle()
        engine, learner, observer = self.engine, self.parts.learner, self.observer
        check_replica(engine, replica)
        self._replica, self._rows = replica, []

        def blank(split: Split, start: int, into_trial: int) -> Any:
            chunk = self.inputs.blank(split, start, _PREPARED_STEPS)
            if learner._framework.hook("learns_by_trial"):
                steps = min(_PREPARED_STEPS, max(1, learner.longest_trial - into_trial))
                chunk, step = chunk.part(0, steps), into_trial + np.arange(steps)
                chunk.trials = Trials(np.full(steps, self._trial), step, np.zeros(steps, bool))
            return self.parts.mark(chunk)

        names, noisy = list(dict.fromkeys(observer.outputs.values())), observer.noisy_outputs
        chunk = blank("test", self._seen, 0)
        seeing = Stepper(engine, chunk, self._state, learning=False, record=names, noisy=noisy)
        learning = None
        if learn:
            self._before = {name: v.clone() for name, v in learner.state_dict().items()}
            self._was_finite = engine.finite_replicas
            chunk = engine.as_learned(blank("train", engine.clock, self._learned))
            learning = Stepper(engine, chunk, engine.state, learning=True)
            if not (seeing.is_native and learning.is_native):
                seeing.go_slowly()
                learning.go_slowly()
        self._seeing, self._learning = seeing, learning
        return seeing, learning
