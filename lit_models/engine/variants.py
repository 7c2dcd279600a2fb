"""The variants of a rule's timestep, for as long as the Python values that it reads stay the same.

There is one for an open, a closed and any other gate, and for each way through the rule's branches
on the clock. Each is compiled when it is first needed, and checked against the rule on examples.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from datamodules.chunk import Chunk
from impression_native.jit import vector_lanes
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.passes.packing import packing_for
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.runtime.executable import compile_timestep
from lit_models.compiler.runtime.team import CAN_SHARE
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.compiler.trace.symbols import Formula, Guards, evaluate
from lit_models.engine.agreement import disagreement
from lit_models.engine.example_inputs import example
from lit_models.engine.launch import Launch, Schedule, Variant
from lit_models.engine.network import Network
from lit_models.engine.replica_mixing import check_replicas_apart
from lit_models.engine.request import Request
from lit_models.engine.rule_tracing import Traced, counters, trace
from lit_models.engine.torch_backend import moments, timestep
from lit_models.engine.working_memory import WorkingMemory
from lit_models.rule import Traces

IN_TORCH = -1
_MOST_CASES = 256
_NEURONS_FOR_A_THREAD, _MOST_THREADS = 4_000, 8


@dataclass
class Case:
    gate: float | None
    guards: Guards
    variant: Variant | None = None
    """None where PyTorch must run it."""

    def covers(self, known: dict[Formula, Any]) -> Any:
        """Whether its guards hold, in each timestep."""
        tests = (evaluate(formula, known) == value for formula, value in self.guards.items())
        return reduce(np.logical_and, tests, True)


class Variants:
    def __init__(
        self, network: Network, values: PythonValues, refused: Callable[[BaseException], None]
    ) -> None:
        self.network, self.values, self._refused = network, values, refused
        self.cases: dict[tuple, deque[Case]] = defaultdict(partial(deque, maxlen=_MOST_CASES))
        self.packing = Packing(vector_lanes(), parts=_parts_for(network))
        self.packing = self._best_packing()
        self.memory: WorkingMemory
        """Its owner gives it that, since other variants with this packing can share it."""

    def known(self, request: Request) -> dict[Formula, Any]:
        """The numbers that formulas start from: the clock, and the rule's own that change."""
        return counters(self.network, request) | self.values.input_values()

    def schedule(self, request: Request, known: dict[Formula, Any]) -> Schedule:
        """Choose the variant for each timestep, and compile those that are missing."""
        gate = request.gate.numpy(force=True)
        task = request.learning, request.plastic, tuple(request.record), tuple(request.alive)
        cases = self.cases[*task, gate.shape[2], request.chunk.closed_loop]
        places: dict[Variant, int] = {}
        chosen = np.zeros(gate.shape[:2], np.int32)
        guards: list[Formula] = []
        for level, left in _gate_levels(gate):
            earlier = (case for case in list(cases) if case.gate == level)
            while left.any():
                if case := next(earlier, None):
                    holds = left & case.covers(known) if case.guards else left
                else:
                    step = int(left.any(0).argmax())
                    case = self._compile(request.part(step, step + 1), level, cases)
                    cases.append(case)
                    holds = left & case.covers(known)
                    holds[:, step] = left[:, step]  # Even if NumPy rounds a guard unlike Python.
                if holds.any():
                    variant, left = case.variant, left & ~holds
                    guards += case.guards
                    if place := places.setdefault(variant, len(places)) if variant else IN_TORCH:
                        chosen += holds * np.int32(place)
        return Schedule(list(places), chosen, guards)

    def disagreement(
        self, request: Request, schedule: Schedule, finite_only: bool = False
    ) -> str | None:
        """The name of something that the schedule gets wrong in one timestep, if there is any."""

        def compiled(network: Network, request: Request) -> Traces:
            memory = WorkingMemory(network, self.packing)
            return Launch(
                network, request, memory, self.values, schedule, self.known(request)
            ).run()

        return disagreement(self.network, request, compiled, finite_only=finite_only)

    def _best_packing(self) -> Packing:
        """From the very first timestep, since the layout must be the same after a resume."""
        stimulus, resets = torch.zeros(1, self.network.channels), torch.zeros(1, dtype=torch.bool)
        request = Request(Chunk("train", 0, stimulus, resets), {}, True, (), None, {}, True)
        with suppress(Uncompilable, Exception):
            return packing_for(self._trace(request, None, {}).timestep)
        return self.packing

    def _compile(self, request: Request, gate: float | None, others: deque[Case]) -> Case:
        case = Case(gate, {})
        try:
            traced = self._trace(request, gate, case.guards)
            known = (other.variant for other in others if other.variant)
            twin = next((v for v in known if v.traced.computes_the_same(traced)), None)
            variant = twin or Variant(
                traced, compile_timestep(traced.timestep, self.memory.locations)
            )
            with self.values.left_unchanged():
                self._check(request, gate, variant)
            case.variant = variant
        except (Uncompilable, Exception) as error:  # If the rule is at fault, PyTorch says so next.
            self._refused(error)
        return case

    def _trace(self, request: Request, gate: float | None, guards: Guards) -> Traced:
        if self.values.obstacle:
            raise self.values.obstacle

        def traced(symbolic: bool) -> Traced:
            network, values = self.network, self.values
            with values.left_unchanged(), example(network, request, values, gate, 1) as made_up:
                return trace(network, made_up, values, self.packing, gate, guards, symbolic)

        if self.values.inputs:
            with suppress(Uncompilable, Exception):  # Some functions take only plain numbers.
                return traced(symbolic=True)
            guards.clear()
        return traced(symbolic=False)

    def _check(self, request: Request, gate: float | None, variant: Variant) -> None:
        network, schedule = self.network, Schedule([variant], np.zeros((1, 1), np.int32), [])
        made_up = partial(example, network, request, self.values, gate)

        def run_timestep(replicas: int, mode: TorchFunctionMode) -> None:
            with made_up(replicas) as given:
                now = next(moments(network, given))
                with mode:
                    timestep(network, now, dict(given.state), (), given.plastic)

        if network.ensemble.total > 1:
            check_replicas_apart(run_timestep)
        replicas = min(2, len(network.ensemble.local))
        with made_up(replicas) as given:
            name = self.disagreement(given, schedule)
        # A rule need not run on just any numbers. It may take an index from its state.
        with made_up(replicas, wide=True) as given, suppress(IndexError, RuntimeError):
            name = name or self.disagreement(given, schedule, finite_only=True)
        if name:
            remedy = "Keep the replicas apart, and change no tensor in place"
            raise Uncompilable(f'its compiled form gives another "{name}"', remedy)


def _parts_for(network: Network) -> int:
    """Among how many threads one replica may be divided."""
    declared, ensemble = network.blueprint, network.ensemble
    worthwhile = sum(declared.populations.values()) // _NEURONS_FOR_A_THREAD
    cores = ensemble.threads // len(ensemble.local)
    return max(1, min(cores, worthwhile, _MOST_THREADS)) if declared.synapses and CAN_SHARE else 1


def _gate_levels(gate: np.ndarray) -> list[tuple[float | None, np.ndarray]]:
    """Each with where it holds. None stands for a gate that is graded, or differs among neurons."""
    if gate.shape[2] > 1:
        return [(None, np.ones(gate.shape[:2], bool))]
    opened, closed = gate[..., 0] == 1, gate[..., 0] == 0
    return [(1.0, opened), (0.0, closed), (None, ~(opened | closed))]
