"""Running a rule compiled. Which code a timestep gets depends on that timestep alone.

There is a variant for an open, a closed and any other gate, and for each way through the rule's
branches on the clock. Each is compiled when it is first needed, and checked against the definition.
"""

import io
import sys
import traceback
from collections import defaultdict
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from pytorch_lightning.utilities import rank_zero_only

from datamodules.primitives.native import vector_lanes
from lit_models.compiler.clock import Formula, Guards, evaluate
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.watch import Watch
from lit_models.engine.definition import run_in_torch
from lit_models.engine.launch import Launch
from lit_models.engine.request import Request, joined
from lit_models.engine.trial import disagreement, trial
from lit_models.engine.variant import Variant, compile_variant, counters
from lit_models.engine.working_memory import WorkingMemory
from lit_models.rule import Traces

if TYPE_CHECKING:
    from lit_models.learner import Learner

_METHODS = "respond", "plasticity", "measure"
_FRAME = tuple(f"lit_models.{name}" for name in ("learner", "rule", "engine", "compiler"))
_IN_TORCH = -1


@dataclass
class Case:
    gate: float | None
    guards: Guards
    variant: Variant | None
    """None where PyTorch must run it."""

    def covers(self, known: dict[Formula, Any]) -> Any:
        """Whether its guards hold, in each timestep."""
        tests = (evaluate(formula, known) == value for formula, value in self.guards.items())
        return reduce(np.logical_and, tests, True)


class Compiled:
    def __init__(self) -> None:
        self.refusals: dict[str, None] = {}
        """What the user has been told."""
        self.cases: dict[tuple, list[Case]] = defaultdict(list)
        self._watch: Watch | None = None
        self._memory: WorkingMemory | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy of a learner compiles for itself."""
        return Compiled, ()

    def run(self, learner: "Learner", request: Request) -> Traces:
        parts, done = [], 0
        while done < request.chunk.steps:
            for steps, traces in self._stretches(learner, request.part(done, request.chunk.steps)):
                parts.append((steps, traces))
                done += steps
        return joined(parts)

    def _stretches(self, learner: "Learner", request: Request) -> Iterator[tuple[int, Traces]]:
        """It ends early if a timestep in PyTorch changes what the others were compiled for."""
        known: dict[Formula, Any] = counters(request)
        variants, chosen = self.plan(learner, request, known)
        slow = (chosen == _IN_TORCH).any(0)
        cuts = 1 + np.flatnonzero(slow[1:] != slow[:-1])
        for first, last in pairwise([0, *cuts.tolist(), len(slow)]):
            part = request.part(first, last)
            if slow[first]:
                yield last - first, run_in_torch(learner, part)
                if self._watch and self._watch.changed():
                    return
            else:
                clock = counters(part) if len(cuts) else known
                places = chosen[:, first:last]
                launch = Launch(learner, part, self.memory(learner), variants, places, clock)
                yield last - first, launch.run()

    def plan(
        self, learner: "Learner", request: Request, known: dict[Formula, Any]
    ) -> tuple[list[Variant], np.ndarray]:
        """The variants that a request needs, and [replicas or 1, timesteps] places among them."""
        if not self._watch or self._watch.changed():
            self.cases.clear()
            self._watch, self._memory = Watch(learner, _METHODS, _FRAME), None
        gate = request.gate.numpy(force=True)
        task = request.learning, request.plastic, tuple(request.record), tuple(request.alive)
        cases = self.cases[*task, gate.shape[2]]
        variants: list[Variant] = []
        chosen = np.zeros(gate.shape[:2], np.int32)
        for level, left in _gate_levels(gate):
            earlier = (case for case in list(cases) if case.gate == level)
            while left.any():
                holds = left.copy()
                if case := next(earlier, None):
                    holds &= case.covers(known)
                else:
                    step = int(left.any(0).argmax())
                    case = self._compile(learner, request.part(step, step + 1), level)
                    cases.append(case)
                    holds &= case.covers(known)
                    holds[:, step] = left[:, step]  # Even if NumPy rounds a guard unlike Python.
                if holds.any():
                    chosen += holds * np.int32(len(variants) if case.variant else _IN_TORCH)
                    variants += [case.variant] if case.variant else []
                    left = left & ~holds
        return variants, chosen

    def memory(self, learner: "Learner") -> WorkingMemory:
        if not self._memory or len(self._memory.rows) != len(learner.ensemble.local):
            self._memory = _new_memory(learner)
        return self._memory

    def _compile(self, learner: "Learner", request: Request, gate: float | None) -> Case:
        watch = self._watch
        assert watch
        case = Case(gate, {}, None)
        try:
            with redirect_stdout(io.StringIO()) as printed:
                variant = self._checked_variant(learner, request, case, watch)
            if printed.getvalue():
                raise Uncompilable("it prints", "Return the number from measure")
            case.variant = variant
        except (Uncompilable, Exception) as error:  # If the rule is at fault, PyTorch says so next.
            self._tell(_refusal(learner, error, watch))
        finally:
            watch.restore()
        return case

    def _checked_variant(
        self, learner: "Learner", request: Request, case: Case, watch: Watch
    ) -> Variant:
        if watch.obstacle:
            raise watch.obstacle
        memory = self.memory(learner)
        with trial(learner, request, case.gate, replicas=1, seed=0) as one:
            variant = compile_variant(
                learner, one, case.gate, case.guards, memory.homes, memory.lanes
            )
        if name := watch.changed():
            raise Uncompilable(f"it changes {name}", "Keep what changes in declared state")

        def compiled(learner: "Learner", request: Request) -> Traces:
            only = np.zeros((1, 1), np.int32)
            memory = _new_memory(learner)
            return Launch(learner, request, memory, [variant], only, counters(request)).run()

        if name := disagreement(learner, request, case.gate, run_in_torch, compiled):
            raise Uncompilable(
                f'its compiled form gives another "{name.rpartition(".")[2]}"',
                "Keep the replicas apart, and change no tensor in place",
            )
        return variant

    def _tell(self, line: str) -> None:
        if line not in self.refusals:
            self.refusals[line] = None
            rank_zero_only(print)(line, file=sys.stderr)


def _new_memory(learner: "Learner") -> WorkingMemory:
    replicas = len(learner.ensemble.local)
    return WorkingMemory(learner.blueprint, [*learner.rates], replicas, vector_lanes())


def _gate_levels(gate: np.ndarray) -> list[tuple[float | None, np.ndarray]]:
    """Each with where it holds. None stands for a gate that is graded, or differs among neurons."""
    if gate.shape[2] > 1:
        return [(None, np.ones(gate.shape[:2], bool))]
    opened, closed = gate[..., 0] == 1, gate[..., 0] == 0
    return [(1.0, opened), (0.0, closed), (None, ~(opened | closed))]


def _refusal(learner: "Learner", error: BaseException, watch: Watch) -> str:
    if not isinstance(refusal := error, Uncompilable):
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:120]}"
        refusal = Uncompilable(f"tracing it raised {cause}", "See what docs/rules.md lists")
    code = getattr(type(learner).respond, "__code__", _refusal.__code__)
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    for frame, line in traceback.walk_tb(error.__traceback__):
        if watch.is_own(frame.f_globals.get("__name__")):
            place = f"{frame.f_code.co_filename}, line {line}"
    return (
        f"note: {refusal.place or place}: {type(learner).__name__} runs in PyTorch, which is "
        f"slower, because {refusal.reason}. {refusal.remedy}."
    )
