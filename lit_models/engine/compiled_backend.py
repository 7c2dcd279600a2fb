"""Runs a rule compiled. Which code a timestep gets depends on that timestep alone."""

import sys
from collections import Counter, deque
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from pytorch_lightning.utilities import rank_zero_only

from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.engine.launch import Launch
from lit_models.engine.network import Network
from lit_models.engine.request import Request, joined
from lit_models.engine.rule_code import line_of_error
from lit_models.engine.spot_checks import SpotChecks
from lit_models.engine.torch_backend import run_in_torch
from lit_models.engine.variants import IN_TORCH, Variants
from lit_models.engine.working_memory import WorkingMemory
from lit_models.rule import Traces

_KEPT = 4  # A value such as `self.training` keeps changing back.
_CHANGES_OF_AN_INPUT, _TOO_MANY_CHANGES = 2, 20


class Compiled:
    def __init__(self) -> None:
        self.refusals: set[str] = set()
        """The notes that have told the user of falling back."""
        self.spot_checks = SpotChecks()
        self._values: deque[PythonValues] = deque(maxlen=_KEPT)
        """The latest comes first."""
        self._variants: dict[Hashable, Variants] = {}
        self._changes: Counter[str] = Counter()
        self._compilations: Counter[str] = Counter()

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy of a learner compiles for itself."""
        return Compiled, ()

    def variants(self, network: Network) -> Variants:
        """The variants for the Python values that the rule now reads."""
        values, changed = self._current_values(network)
        key = values.key, len(network.ensemble.local), network.ensemble.threads
        if not (variants := self._variants.pop(key, None)):
            variants = Variants(network, values, partial(self._refused, network))
            variants.memory = self._memory_for(variants)
            self._count_compilation(changed)
        self._variants = dict([*self._variants.items(), (key, variants)][-_KEPT:])
        variants.values = values
        return variants

    def _current_values(self, network: Network) -> tuple[PythonValues, list[str]]:
        """The values, and the names of those that have just taken a new one."""
        changed = []
        if values := next((known for known in self._values if not known.changed()), None):
            self._values.remove(values)
        else:
            values = network.python_values()
            changed = values.differences(self._values[0]) if self._values else []
            self._changes.update(changed)
            values.use_as_inputs({k for k, n in self._changes.items() if n >= _CHANGES_OF_AN_INPUT})
        self._values.appendleft(values)
        return values, changed

    def _memory_for(self, variants: Variants) -> WorkingMemory:
        wanted = variants.packing, len(variants.network.ensemble.local)
        memories = (other.memory for other in self._variants.values())
        shared = next((m for m in memories if (m.packing, m.replicas) == wanted), None)
        return shared or WorkingMemory(variants.network, variants.packing)

    def _count_compilation(self, causes: list[str]) -> None:
        for name in causes[-1:]:
            self._compilations[name] += 1
            if self._compilations[name] == _TOO_MANY_CHANGES:
                _print(
                    f"note: the rule is compiled again whenever {name} changes, which is slow. "
                    "Keep what changes in an attribute that is a plain number or a tensor."
                )

    def run(self, network: Network, request: Request) -> Traces:
        parts, done = [], 0
        while done < request.chunk.steps:
            for steps, traces in self._stretches(network, request.part(done, request.chunk.steps)):
                parts.append((steps, traces))
                done += steps
        return joined(parts)

    def _stretches(self, network: Network, request: Request) -> Iterator[tuple[int, Traces]]:
        """Run it in parts. It ends early if a timestep in PyTorch changes a Python value."""
        variants = self.variants(network)
        values, known = variants.values, variants.known(request)
        schedule, inputs = variants.schedule(request, known), values.input_values()
        slow, checked = (schedule.chosen == IN_TORCH).any(0), self.spot_checks.due(schedule)
        cuts = {0, len(slow), *checked, *(1 + np.flatnonzero(slow[1:] != slow[:-1])).tolist()}
        for first, last in pairwise(sorted(cuts)):
            part = request.part(first, last)
            if slow[first]:
                yield last - first, run_in_torch(network, part)
                if values.changed() or values.input_values() != inputs:
                    return
                continue
            if first in checked:
                self.spot_checks.check(variants, part.part(0, 1), schedule.part(first, first + 1))
            numbers = known if part is request else variants.known(part)
            launch = Launch(
                network, part, variants.memory, values, schedule.part(first, last), numbers
            )
            yield last - first, launch.run()

    def _refused(self, network: Network, error: BaseException) -> None:
        if not isinstance(refusal := error, Uncompilable):
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:120]}"
            refusal = Uncompilable(f"tracing it raised {cause}", "See what docs/compiler.md lists")
        place, rule = refusal.place or line_of_error(error, network.rule), type(network.rule)
        self.tell(
            f"note: {place}: {rule.__name__} runs in PyTorch, which is slower, because "
            f"{refusal.reason}. {refusal.remedy}."
        )

    def tell(self, line: str) -> None:
        """Say, once, why something runs in PyTorch."""
        if line not in self.refusals:
            self.refusals.add(line)
            _print(line)


@rank_zero_only
def _print(line: str) -> None:
    print(line, file=sys.stderr)
