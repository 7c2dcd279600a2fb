"""One timestep at a time, for closed loops and live signals.

Steps that learn have the activity and the clock of training. The others have their own, as `encode`
has. A rule that responds to the gate dreams in some of its training timesteps, so a step that
learns runs it both ways, and returns what it perceived.
"""

import math
import sys
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from datamodules.chunk import Chunk, Split, Trials
from datamodules.errors import InputError
from datamodules.readers.memory import as_array
from lightning_app.inference.inputs import Inputs, Targets, by_name, noise_label
from lightning_app.inference.responses import Arrays, check_replica, diverged
from lightning_app.training.assembly import Parts
from lit_models.engine.rule_checks import recordable
from lit_models.engine.rule_code import names_in_respond
from lit_models.engine.stepper import Stepper
from lit_models.observer import Observer

_PREPARED_STEPS = 1_024


class Live:
    def __init__(self, parts: Parts, inputs: Inputs) -> None:
        self.parts, self.inputs, self.engine = parts, inputs, parts.engine
        self._framework = parts.learner._framework
        self.observer = observer = self._framework.observer
        self._tabulates = (
            type(observer).tabulate is not Observer.tabulate and not inputs.target_sizes
        )
        # A shipped rule reads no Python value that its user could change.
        self._watches = not type(parts.learner).__module__.startswith("lit_models.")
        self._shape = (len(inputs.channels),)
        self._seeing: Stepper | None = None
        self._learning: Stepper | None = None
        self._shown: Stepper | None = None
        """The one whose activity the last step returned."""
        self._rows: list[tuple[str, np.ndarray]] = []
        self._tensors: dict[str, Tensor] = {}
        """The weights and the rates, of which native code has copies."""
        self._versions: list[int] = []
        """How often each of those had been changed in place when it was copied."""
        self._replica, self._has_learned, self._trial = 0, False, 0
        self._steps = self._trials_stepped = self._clock_jumps = 0
        self.reset()
        self._leads = self.engine.loop is not None
        """Whether learning is to go on from the activity of the other steps, and not its own."""

    def reset(self) -> None:
        self.settle()
        self._leads = True
        self._trials_stepped += bool(self._steps)
        self._state = self.engine.resting_state()
        self._steps = self._seen = self._learned = 0
        if self._has_learned:  # Otherwise the state of training is not this stepping's.
            self._has_learned, self._trial = False, self._trial + 1
            self.engine.copy_state(self._state, self.engine.state)

    @property
    def unsettled_steps(self) -> int:
        return self._learning.done if self._learning else 0

    def step(
        self,
        row: Any,
        learn: bool,
        targets: Targets | None,
        reward: float,
        ended: bool,
        ends_trial: bool,
        replica: int,
    ) -> Arrays:
        scaled, known = self._scaled(row), None
        if targets is not None or self.inputs.target_sizes:
            needed = learn or self.observer.outputs_need_targets
            known = self.inputs.targets(by_name(targets), 1, needed=needed)
        if type(reward) is not float or not math.isfinite(reward):
            reward = _as_reward(reward)
        if learn and (reward or self.engine.loop) and self.engine.ensemble.total > 1:
            raise InputError(
                "only one replica acts in a step, and all would learn from its reward.\n"
                "Start a model of one replica from it, with the overrides init_from and replica."
            )
        steppers = self._steppers(learn, replica)
        for stepper in steppers:
            done = stepper.done
            stepper.stimulus[done] = scaled
            if reward or ended:
                stepper.feedback[done] = reward, bool(ended)
            for name, values in known.items() if known else ():
                stepper.targets[name][done] = values[0]
            if ends_trial and stepper.chunk.trials:
                stepper.chunk.trials.last[done] = True
            stepper.advance()
        results = self._results(steppers[0])
        self._steps += 1
        if ends_trial:
            self.reset()
        return results

    def settle(self) -> None:
        """Bring the network itself up to date. Call it before anything else uses the network."""
        seeing, learning, shown = self._seeing, self._learning, self._shown
        self._seeing = self._learning = self._shown = self._framework.end_stepping = None
        if seeing:
            seeing.close()
            self._seen += seeing.done
        if learning and learning.done:
            written = self._written_weights()
            learning.close()
            for name, weight in written.items():
                self.engine.weights[name].copy_(weight)
                print(
                    f'warning: "{name}" was changed through a tensor that was taken before the '
                    f"last {learning.done:,} step(s), so what they taught it is lost. Take it from "
                    "model.learner each time.",
                    file=sys.stderr,
                )
            if not self.engine.finite_replicas[self._was_finite].all():
                self.parts.learner.load_state_dict(self._before)
                self._state = self.engine.resting_state()
                raise diverged(f"it is back at timestep {self.engine.clock:,}")
            self.engine.clock += learning.done
            self._learned += learning.done
            self._has_learned = True
            if shown is learning:
                self.engine.copy_state(self.engine.state, self._state)
                self._seen = self.engine.clock  # The state may be indexed by the timestep.
                self._clock_jumps += 1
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

    def _results(self, shown: Stepper) -> Arrays:
        step = shown.done - 1
        if not self._rows:
            outputs = self._outputs.items()
            self._rows = [(key, shown.traces[name][self._replica]) for key, name in outputs]
        rows, first = self._rows, self._rows[0][1][step]
        if not math.isfinite(first.dot(first) if first.ndim == 1 else first.sum()):
            self.settle()  # It raises if learning is the cause.
        if self._tabulates:
            chunk = replace(shown.chunk.part(step, step + 1), start=self._steps)
            return self.observer.tabulate(chunk, {key: x[step : step + 1] for key, x in rows})
        return self.inputs.in_data_units({key: trace[step] for key, trace in rows})

    @cached_property
    def _outputs(self) -> dict[str, str]:
        """The observer's, and the action of a rule that has only ever acted through `step`."""
        outputs = self.observer.outputs
        if "action" in outputs or self._framework.is_family:
            return outputs
        known = recordable(self.engine, self.inputs.blank("test", 0, 1), learning=False)
        is_returned = "action" in known.keys() - self.engine.weights.keys()
        return outputs | {"action": "action"} if is_returned else outputs

    @cached_property
    def _mentioned(self) -> set[str]:
        return names_in_respond(self.parts.learner)

    @cached_property
    def _dreams(self) -> bool:
        return "gate" in self._mentioned and "action" not in self._outputs

    def _steppers(self, learn: bool, replica: int) -> tuple[Stepper, ...]:
        """Those that run the next timestep. The first gives the result."""
        seeing, learning = self._seeing, self._learning
        if (
            seeing is None
            or seeing.done == seeing.steps
            or replica != self._replica
            or (learn and (learning is None or learning.done == learning.steps))
            or (
                not learn and self._shown is learning and learning and "timestep" in self._mentioned
            )
            or not self._refresh(seeing, learning)
        ):
            seeing, learning = self._open(learn, replica)
        shown = learning if learn and learning and not self._dreams else seeing
        if shown is not self._shown:
            if shown is learning:
                if self._leads:
                    shown.take_state_of(seeing)
                self._leads = False
            else:
                if self._shown:
                    shown.take_state_of(self._shown)
                # Learning goes on as `learn` would, unless there were actions in between.
                self._leads |= "action" in self._outputs
            self._shown, self._rows = shown, []
        return (shown, learning) if learn and learning and shown is seeing else (shown,)

    def _refresh(self, seeing: Stepper, learning: Stepper | None) -> bool:
        """Follow what the user has changed. False means that the steppers must be opened anew."""
        if (versions := [x._version for x in self._tensors.values()]) != self._versions:
            if self._written_weights():
                return False
            self._versions = versions
            seeing.read_rates()  # The two share them.
        if not self._watches:
            return True
        self._framework.end_stepping = (
            None  # The rule may be traced again, and then reads its weights.
        )
        is_fresh = not seeing.is_stale and seeing.refresh() and (not learning or learning.refresh())
        self._framework.end_stepping = self.settle if seeing.is_native else None
        return is_fresh

    def _written_weights(self) -> dict[str, Tensor]:
        """Copies of the weights that the user has written to, behind the open steppers' back."""
        watched = zip(self._tensors.items(), self._versions, strict=True)
        written = {name: x for (name, x), version in watched if x._version != version}
        return {name: x.clone() for name, x in written.items() if name in self.engine.weights}

    def _open(self, learn: bool, replica: int) -> tuple[Stepper, Stepper | None]:
        opens_both = learn or self._learning is not None
        self.settle()
        engine = self.engine
        check_replica(engine, replica)
        self._replica, names = replica, list(dict.fromkeys(self._outputs.values()))
        chunk, noisy = self._blank("test", self._seen, 0), self.observer.noisy_outputs
        chunk.noise_label = noise_label(self._trials_stepped)
        chunk.noise_label += f" after {self._clock_jumps}" if self._clock_jumps else ""
        learned_names = [] if self._dreams else names
        seeing = Stepper(engine, chunk, self._state, learning=False, record=names, noisy=noisy)
        learning = None
        if opens_both:
            self._before = {name: v.clone() for name, v in self.parts.learner.state_dict().items()}
            self._was_finite = engine.finite_replicas
            chunk = engine.as_learned(self._blank("train", engine.clock, self._learned))
            learning = Stepper(engine, chunk, engine.state, learning=True, record=learned_names)
            if not (seeing.is_native and learning.is_native):
                seeing.go_slowly()
                learning.go_slowly()
        self._seeing, self._learning = seeing, learning
        copied = engine.weights | engine.rates if seeing.is_native else {}
        self._tensors = {name: x for name, x in copied.items() if not x.is_inference()}
        self._versions = [x._version for x in self._tensors.values()]
        self._framework.end_stepping = self.settle if seeing.is_native else None
        return seeing, learning

    def _blank(self, split: Split, start: int, into_trial: int) -> Chunk:
        """The next timesteps, without their input."""
        chunk = self.inputs.blank(split, start, _PREPARED_STEPS)
        if self._framework.hook("learns_by_trial"):
            steps = min(_PREPARED_STEPS, max(1, self.parts.learner.longest_trial - into_trial))
            chunk, step = chunk.part(0, steps), into_trial + np.arange(steps)
            chunk.trials = Trials(np.full(steps, self._trial), step, np.zeros(steps, bool))
        return self.parts.mark(chunk)


def _as_reward(given: Any) -> float:
    try:
        reward = float(np.asarray(given).item())
    except (TypeError, ValueError):
        reward = math.nan
    if not math.isfinite(reward):
        raise InputError(f"the reward is {given!r:.60}.\nGive one finite number.")
    return reward
