"""Timesteps that are made ready together, and then run one at a time as their input arrives."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk
from lit_models.compiler.runtime.driver import ORDERS, driver
from lit_models.compiler.trace.symbols import Formula, depends_on, evaluate
from lit_models.engine.launch import Launch
from lit_models.engine.request import Request
from lit_models.engine.rule_tracing import counters
from lit_models.engine.runner import Engine
from lit_models.engine.variants import IN_TORCH
from lit_models.rule import Activity

_FIRST, _LAST = (ORDERS.fields[name][1] // 8 for name in ("first", "last"))  # type: ignore[index]


class Stepper:
    """Fill row `done` of the inputs, call `advance`, and read that row of `traces`.

    The network and the state are up to date only after `close`. If several are open on one engine,
    open them together and close them together: they share a copy of the weights.
    """

    @torch.no_grad()
    def __init__(
        self,
        engine: Engine,
        chunk: Chunk,
        state: Activity,
        *,
        learning: bool,
        record: Collection[str] = (),
        noisy: bool = True,
    ) -> None:
        self.engine, self.done = engine, 0
        self._run = partial(
            engine.run_timesteps, state=state, learning=learning, record=record, noisy=noisy
        )
        request = next(engine.requests(chunk, state, learning, record, noisy))
        self.chunk, self.steps = request.chunk, request.chunk.steps
        """Only as far as the same neurons are silent."""
        self.stimulus = self.chunk.stimulus.numpy()
        self.targets = {name: values.numpy() for name, values in self.chunk.targets.items()}
        self.feedback = self.chunk.outcomes().numpy()
        self.traces: dict[str, np.ndarray] = {}
        """[replicas, timesteps, ...] for each measure, and each name in `record`."""
        self._record, self._request = record, request
        self._inputs: dict[str, Any] = {}
        """The rule's changing numbers, as they were last read."""
        self._guards: dict[Formula, Any] = {}
        """How the guards that depend on those came out."""
        self._launch = self._launch_for(request)

    @property
    def is_native(self) -> bool:
        return self._launch is not None

    def go_slowly(self) -> None:
        """Run on the network itself, as one that shares the weights has to."""
        self._launch, self.traces = None, {}

    def state_array(self, name: str) -> np.ndarray:
        """[replicas, size]: a state that is a vector, which may be changed between timesteps."""
        return self._launch.state_array(name) if self._launch else self._request.state[name].numpy()

    def take_state_of(self, other: "Stepper") -> None:
        """Go on from the rule's state in another that is open. The world's stays as it is."""
        if self._launch and other._launch:
            self._launch.take_state_of(other._launch)
        else:
            self.engine.copy_state(other._request.state, self._request.state)

    def read_rates(self) -> None:
        if self._launch:
            self._launch.copy_tensors()

    def refresh(self) -> bool:
        """Read the rule's tensors and changing numbers anew. False means that it must be closed."""
        if not (launch := self._launch):
            return True
        if self._values.inputs and (inputs := self._values.input_values()) != self._inputs:
            self._inputs, known = inputs, self._clock | inputs
            if all(np.array_equal(evaluate(g, known), was) for g, was in self._guards.items()):
                launch.compute_numbers(known)
            elif self._make_schedule(known):
                launch.follow(self._schedule, known)
            else:
                return False
        launch.copy_tensors()
        return True

    @property
    def is_stale(self) -> bool:
        """Whether a Python value has changed that its code takes for a constant."""
        return self._launch is not None and self._values.changed() is not None

    def advance(self) -> None:
        step = self.done
        if self._launch:
            for orders, address in self._orders:
                orders[_FIRST], orders[_LAST] = step, step + 1
                self._loop(address)
            if self._launch.failures:
                self._launch.raise_any_failure()
        else:
            for name, trace in self._run(self.chunk.part(step, step + 1)).items():
                replicas, _, *shape = (values := trace.numpy()).shape
                if name not in self.traces:
                    self.traces[name] = np.zeros((replicas, self.steps, *shape), values.dtype)
                self.traces[name][:, step] = values[:, 0]
        self.done = step + 1

    def close(self) -> None:
        if self._launch:
            self._launch.store()

    @torch.no_grad()
    def spot_check(self) -> None:
        """After `close`, compare a timestep of those that ran with the rule, if one is due."""
        if self._launch and self.done and not self._values.changed():
            checks, last = self.engine.compiled.spot_checks, self.done
            if self._values.input_values() == self._inputs:
                for step in checks.due(self._schedule.part(0, last)):
                    request = self._request.part(step, step + 1)
                    checks.check(self._variants, request, self._schedule.part(step, step + 1))

    def _launch_for(self, request: Request) -> Launch | None:
        if not self.engine.uses_compiler or request.chunk.trials:  # Their ends are not yet known.
            return None
        self._variants = variants = self.engine.compiled.variants(self.engine)
        self._values, self._clock = variants.values, counters(self.engine, request)
        self._inputs = self._values.input_values()
        known = self._clock | self._inputs
        if not self._make_schedule(known):
            return None
        launch = Launch(self.engine, request, variants.memory, self._values, self._schedule, known)
        launch.load()
        rows = launch.orders.view(np.int64).reshape(len(launch.orders), -1)
        self._orders = [(row.data, row.ctypes.data) for row in rows]
        self._loop, self.traces = driver().function(1), launch.traces
        return launch

    @torch.no_grad()
    def _make_schedule(self, known: dict[Formula, Any]) -> bool:
        """Choose each timestep's variant. Returns whether all can run natively."""
        self._schedule = schedule = self._variants.schedule(self._request, known)
        guards = (guard for guard in schedule.guards if depends_on(guard, self._inputs))
        self._guards = {guard: evaluate(guard, known) for guard in guards}
        outputs = (item for variant in schedule.variants for item in variant.traced.outputs.items())
        dtypes = {example.dtype for buffer, example in outputs if buffer.name in self._record}
        return not (schedule.chosen == IN_TORCH).any() and dtypes <= {torch.float32}
