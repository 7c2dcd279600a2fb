"""Running a rule compiled. Which code a timestep gets depends on that timestep alone."""

import sys
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from pytorch_lightning.utilities import rank_zero_only

from lit_models.compiler.clock import Formula
from lit_models.engine.definition import run_in_torch
from lit_models.engine.launch import Launch
from lit_models.engine.network import Network
from lit_models.engine.program import IN_TORCH, Program
from lit_models.engine.request import Request, joined
from lit_models.engine.variant import counters
from lit_models.rule import Traces


class Compiled:
    def __init__(self) -> None:
        self.refusals: set[str] = set()
        """What the user has been told."""
        self._programs: deque[Program] = deque(maxlen=2)

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy of a learner compiles for itself."""
        return Compiled, ()

    def program(self, network: Network) -> Program:
        """A new one, if a value that the rule reads has changed.

        The one before is kept, since a value such as `self.training` keeps changing back.
        """
        current = next((p for p in self._programs if not p.is_stale(network)), None)
        if current is None:
            self._programs.appendleft(current := Program(network, self._tell))
        return current

    def run(self, network: Network, request: Request) -> Traces:
        parts, done = [], 0
        while done < request.chunk.steps:
            for steps, traces in self._stretches(network, request.part(done, request.chunk.steps)):
                parts.append((steps, traces))
                done += steps
        return joined(parts)

    def _stretches(self, network: Network, request: Request) -> Iterator[tuple[int, Traces]]:
        """It ends early if a timestep in PyTorch changes what the others were compiled for."""
        program = self.program(network)
        known: dict[Formula, Any] = counters(request)
        variants, chosen = program.plan(network, request, known)
        slow = (chosen == IN_TORCH).any(0)
        cuts = 1 + np.flatnonzero(slow[1:] != slow[:-1])
        for first, last in pairwise([0, *cuts.tolist(), len(slow)]):
            part = request.part(first, last)
            if slow[first]:
                yield last - first, run_in_torch(network, part)
                if program.is_stale(network):
                    return
            else:
                clock, places = counters(part) if len(cuts) else known, chosen[:, first:last]
                launch = Launch(network, part, program.memory, variants, places, clock)
                yield last - first, launch.run()

    def _tell(self, line: str) -> None:
        if line not in self.refusals:
            self.refusals.add(line)
            rank_zero_only(print)(line, file=sys.stderr)
