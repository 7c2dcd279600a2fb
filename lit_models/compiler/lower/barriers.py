"""Makes the threads of one timestep wait for each other, where one needs what another does."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.formulas import Node, ancestry


class _Access(NamedTuple):
    read: set[Node]
    written: set[Node]
    shared: bool

    @classmethod
    def of(cls, nest: ir.Nest) -> "_Access":
        views = (view for statement in ir.walk(nest.body) for view in ir.reads(statement))
        read = {x for x in ancestry(view.node for view in views) if x.op == "buffer"}
        return cls(read, ir.stored_buffers(nest.body), nest.shared)

    def conflicts_with(self, other: "_Access") -> bool:
        overlap = self.written & (other.read | other.written) or self.read & other.written
        return bool(overlap) and (self.shared or other.shared)


def with_barriers(statements: Iterable[ir.Statement]) -> Iterator[ir.Statement]:
    """The nests of a timestep, with a barrier before each that conflicts, and one at the end."""
    running: list[_Access] = []
    for statement in statements:
        if isinstance(statement, ir.Nest):
            access = _Access.of(statement)
            if any(map(access.conflicts_with, running)):
                yield ir.Barrier()
                running = []
            running.append(access)
            yield statement
        else:
            assert isinstance(statement, ir.If) and not running  # What is computed once is first.
            yield replace(statement, body=tuple(with_barriers(statement.body)))
    yield ir.Barrier()
