"""The variants of a rule's timestep, for as long as the Python values that it reads stay the same.

There is one for an open, a closed and any other gate, and for each way through the rule's branches
on the clock. Each is compiled when it is first needed, and checked against the definition.
"""

import io
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk
from datamodules.primitives.native import vector_lanes
from lit_models.compiler.clock import Formula, Guards, evaluate
from lit_models.compiler.layout import Packing
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.sparsity import Sparsity
from lit_models.compiler.watch import Watch
from lit_models.engine.definition import run_in_torch
from lit_models.engine.launch import Launch
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.trial import disagreement, trial
from lit_models.engine.variant import Traced, Variant, compile_variant, counters, trace
from lit_models.engine.working_memory import WorkingMemory
from lit_models.rule import Traces

IN_TORCH = -1
_METHODS = "respond", "plasticity", "measure"
_FRAME = (
    "impression",
    *(f"lit_models.{name}" for name in ("learner", "framework", "shortcuts", "observer", "rule")),
    "lit_models.engine",
    "lit_models.compiler",
)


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


class Program:
    def __init__(self, network: Network, tell: Callable[[str], None]) -> None:
        self.cases: dict[tuple, list[Case]] = defaultdict(list)
        self._watch, self._tell = Watch(network.rule, _METHODS, _FRAME), tell
        self.memory = WorkingMemory(network, Packing(vector_lanes(), self._spiking(network)))

    def is_stale(self, network: Network) -> bool:
        return self.memory.replicas != len(network.ensemble.local) or bool(self._watch.changed())

    def plan(
        self, network: Network, request: Request, known: dict[Formula, Any]
    ) -> tuple[list[Variant], np.ndarray]:
        """The variants that a request needs, and [replicas or 1, timesteps] places among them."""
        gate = request.gate.numpy(force=True)
        task = request.learning, request.plastic, tuple(request.record), tuple(request.alive)
        cases = self.cases[*task, gate.shape[2]]
        places: dict[Variant, int] = {}
        chosen = np.zeros(gate.shape[:2], np.int32)
        for level, left in _gate_levels(gate):
            earlier = (case for case in list(cases) if case.gate == level)
            while left.any():
                if case := next(earlier, None):
                    holds = left & case.covers(known) if case.guards else left
                else:
                    step = int(left.any(0).argmax())
                    case = self._compile(network, request.part(step, step + 1), level, cases)
                    cases.append(case)
                    holds = left & case.covers(known)
                    holds[:, step] = left[:, step]  # Even if NumPy rounds a guard unlike Python.
                if holds.any():
                    variant, left = case.variant, left & ~holds
                    if place := places.setdefault(variant, len(places)) if variant else IN_TORCH:
                        chosen += holds * np.int32(place)
        return list(places), chosen

    def _spiking(self, network: Network) -> frozenset[int]:
        """From the very first timestep, since the layout must be the same after a resume."""
        chunk = Chunk(
            "train", 0, torch.zeros(1, network.channels), torch.zeros(1, dtype=torch.bool)
        )
        with suppress(Uncompilable, Exception), self._trying():
            traced = self._trace(network, Request(chunk, {}, True, (), None, {}, True), None, {})
            return Sparsity(traced.effects).spiking()
        return frozenset()

    def _compile(
        self, network: Network, request: Request, gate: float | None, others: list[Case]
    ) -> Case:
        case = Case(gate, {})
        try:
            with self._trying():
                traced = self._trace(network, request, gate, case.guards)
                known = (other.variant for other in others if other.variant)
                twin = next((v for v in known if v.traced.computes_the_same(traced)), None)
                variant = twin or compile_variant(traced, self.memory)
                self._check(network, request, gate, variant)
            case.variant = variant
        except (Uncompilable, Exception) as error:  # If the rule is at fault, PyTorch says so next.
            self._tell(_refusal(network, error, self._watch))
        return case

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """A made-up timestep leaves no mark."""
        try:
            with redirect_stdout(io.StringIO()) as printed:
                yield
            if printed.getvalue():
                raise Uncompilable(
                    "it prints", "Return the number from measure", self._watch.place("print")
                )
        finally:
            self._watch.restore()

    def _trace(
        self, network: Network, request: Request, gate: float | None, guards: Guards
    ) -> Traced:
        if self._watch.obstacle:
            raise self._watch.obstacle
        try:
            with trial(network, request, gate, replicas=1, seed=0) as made_up:
                return trace(network, made_up, gate, guards)
        finally:  # Also after an error, which what it kept from the last timestep may have caused.
            if name := self._watch.changed():
                remedy = "Keep what changes in declared state"
                raise Uncompilable(f"it changes {name}", remedy, self._watch.place(name))

    def _check(
        self, network: Network, request: Request, gate: float | None, variant: Variant
    ) -> None:
        def compiled(network: Network, request: Request) -> Traces:
            memory, only = WorkingMemory(network, self.memory.packing), np.zeros((1, 1), np.int32)
            return Launch(network, request, memory, [variant], only, counters(request)).run()

        if name := disagreement(network, request, gate, run_in_torch, compiled):
            raise Uncompilable(
                f'its compiled form gives another "{name.rpartition(".")[2]}"',
                "Keep the replicas apart, and change no tensor in place",
            )


def _gate_levels(gate: np.ndarray) -> list[tuple[float | None, np.ndarray]]:
    """Each with where it holds. None stands for a gate that is graded, or differs among neurons."""
    if gate.shape[2] > 1:
        return [(None, np.ones(gate.shape[:2], bool))]
    opened, closed = gate[..., 0] == 1, gate[..., 0] == 0
    return [(1.0, opened), (0.0, closed), (None, ~(opened | closed))]


def _refusal(network: Network, error: BaseException, watch: Watch) -> str:
    if not isinstance(refusal := error, Uncompilable):
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:120]}"
        refusal = Uncompilable(f"tracing it raised {cause}", "See what docs/compiler.md lists")
    code = getattr(type(network.rule).respond, "__code__", _refusal.__code__)
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    for frame, line in traceback.walk_tb(error.__traceback__):
        if watch.is_own(frame.f_globals.get("__name__")):
            place = f"{frame.f_code.co_filename}, line {line}"
    return (
        f"note: {refusal.place or place}: {type(network.rule).__name__} runs in PyTorch, which is "
        f"slower, because {refusal.reason}. {refusal.remedy}."
    )
