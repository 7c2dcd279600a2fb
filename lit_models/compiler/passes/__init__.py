"""The pipeline. Each pass takes a `Timestep` and gives another that computes the same."""

from collections.abc import Callable
from typing import NamedTuple

from lit_models.compiler.ir.statements import Timestep
from lit_models.compiler.ir.verifier import Malformed, verify
from lit_models.compiler.lower import lower
from lit_models.compiler.passes.defer import defer
from lit_models.compiler.passes.fold import fold
from lit_models.compiler.passes.follow_spikes import follow_spikes
from lit_models.compiler.passes.hoist import hoist
from lit_models.compiler.passes.in_place import in_place
from lit_models.compiler.passes.keep import keep
from lit_models.compiler.passes.merge import merge
from lit_models.compiler.passes.order import order
from lit_models.compiler.passes.read_back import read_back
from lit_models.compiler.passes.save_reads import save_reads
from lit_models.compiler.passes.skip_zeros import skip_zeros


class Pass(NamedTuple):
    run: Callable[[Timestep], Timestep]
    optional: bool = True
    """Whether the result is the same, to rounding, without it."""

    @property
    def name(self) -> str:
        return self.run.__name__


PASSES = [
    Pass(read_back),
    Pass(fold),
    Pass(follow_spikes),
    Pass(skip_zeros),
    Pass(merge),
    Pass(save_reads, optional=False),
    Pass(in_place),
    Pass(keep, optional=False),
    Pass(order, optional=False),
    Pass(hoist),
    Pass(defer),
    Pass(lower, optional=False),
]


def run_passes(timestep: Timestep, passes: tuple[Pass, ...], verifying: bool) -> list[Timestep]:
    """Return the timestep as traced, and as each pass leaves it."""
    stages = [timestep]
    for step in None, *passes:
        if step:
            stages.append(step.run(stages[-1]))
        try:
            # Every run verifies the last form on whole arrays, which is quick.
            if verifying or len(stages) == len(passes):
                verify(stages[-1])
        except Malformed as error:
            raise Malformed(f"after {step.name if step else 'tracing'}, {error}") from None
    return stages
