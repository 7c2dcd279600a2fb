"""From a traced timestep to a function in machine code."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from impression_native.jit import Native, compile_native
from lit_models.compiler.ir.buffers import Buffer, Role
from lit_models.compiler.ir.printer import printed
from lit_models.compiler.ir.statements import Assert, Timestep, walk
from lit_models.compiler.passes import PASSES, Pass, run_passes
from lit_models.compiler.render import Code, Location, render
from lit_models.compiler.runtime.memory import Region


@dataclass(frozen=True)
class Executable:
    on_arrays: Timestep
    in_loops: Timestep
    code: Code
    function: Native
    tables: dict[Buffer, Region]

    @property
    def faults(self) -> list[str]:
        """The message of each check, in the order in which they are numbered."""
        return [s.message for s in walk(self.on_arrays.statements) if isinstance(s, Assert)]

    def __str__(self) -> str:
        return "\n\n".join([printed(self.on_arrays), printed(self.in_loops), self.code.text])


def compile_timestep(traced: Timestep, locations: Mapping[Buffer, Location]) -> Executable:
    """Two variables of the environment help to find a fault; docs/compiler.md explains them."""
    skipped = os.environ.get("IMPRESSION_SKIP_PASSES", "").split(",")
    passes = tuple(step for step in PASSES if not (step.optional and step.name in skipped))
    verifying = bool(os.environ.get("IMPRESSION_VERIFY"))
    return _compiled(traced, tuple(locations.items()), passes, verifying)


@lru_cache(maxsize=64)  # A search or an audit builds the same network again and again.
def _compiled(
    traced: Timestep,
    locations: tuple[tuple[Buffer, Location], ...],
    passes: tuple[Pass, ...],
    verifying: bool,
) -> Executable:
    *_, on_arrays, in_loops = run_passes(traced, passes, verifying)
    code, tables = render(in_loops, dict(locations)), {}
    for buffer in code.addresses:
        if isinstance(buffer, Buffer) and buffer.role is Role.TABLE:
            tables[buffer] = Region("table", [buffer], 1, traced.packing)
            tables[buffer].arrays[buffer][0] = buffer.values
    return Executable(on_arrays, in_loops, code, compile_native(code.text), tables)
