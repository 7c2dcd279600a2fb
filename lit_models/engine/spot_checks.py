"""Compares compiled timesteps with the rule during a run, on its own weights, state and input."""

import time

import numpy as np

from datamodules.errors import InputError
from lit_models.engine.launch import Schedule
from lit_models.engine.request import Request
from lit_models.engine.variants import IN_TORCH, Variants

_PAUSE = 200
"""How many times as long as a check took the run goes on before the next."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fall evenly on any cycle of the stream.


class SpotChecks:
    """Each variant is checked in its first chunk, and then now and again. No result changes."""

    def __init__(self) -> None:
        self._next = 0.0

    def due(self, schedule: Schedule) -> list[int]:
        """The timesteps of this schedule that should be checked."""
        variants = [variant for variant in schedule.variants if not variant.checks]
        if not variants and schedule.variants and time.monotonic() >= self._next:
            variants = [min(schedule.variants, key=lambda variant: variant.checks)]
        steps = set()
        compiled = (schedule.chosen != IN_TORCH).all(0) if variants else None
        for variant in variants:
            variant.checks += 1
            own = np.flatnonzero(
                (schedule.chosen == schedule.variants.index(variant)).any(0) & compiled
            )
            if len(own):
                steps.add(int(own[int(len(own) * (variant.checks * _GOLDEN_RATIO % 1))]))
        return sorted(steps)

    def check(self, variants: Variants, request: Request, schedule: Schedule) -> None:
        """Raise an error if this one timestep comes out wrong.

        Falling back instead would make the result depend on where the checks fell.
        """
        began = time.monotonic()
        if name := variants.disagreement(request, schedule):
            raise InputError(
                f"the compiled form of {type(variants.network.rule).__name__} gives another "
                f'"{name}" than its PyTorch code, in timestep {request.chunk.start:,}.\n'
                "Pass --model.backend torch, which runs the rule as it is written."
            )
        self._next = (now := time.monotonic()) + _PAUSE * (now - began)
