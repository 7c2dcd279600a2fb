"""What PyTorch would raise an error for, and compiled code must test as it runs."""

from collections.abc import Callable

from lit_models.compiler.ir.arrays import reduce
from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import View, apply, cast
from lit_models.compiler.ir.statements import Assert


class Checks:
    def __init__(self, current_line: Callable[[], str]) -> None:
        self._current_line = current_line
        self.statements: list[Assert] = []

    def forbid(self, test: View, fault: str) -> None:
        """End the timestep with an error if the test holds anywhere."""
        anywhere = reduce("largest", cast(test, DType.INT32), sorted(test.axes))
        self.statements.append(Assert(apply("ne", anywhere, 0), f"{self._current_line()}: {fault}"))

    def index(self, index: View, size: int, *, from_end: bool) -> View:
        """Check an index, and make it safe to use. With `from_end`, it may be negative."""
        if index.op == "position" and index.node.shape[0] <= size:
            return index
        too_low, too_high = apply("lt", index, -size * from_end), apply("le", size, index)
        self.forbid(apply("or", too_low, too_high), f"an index is outside an axis of size {size}")
        if from_end:
            index = apply("where", apply("lt", index, 0), apply("add", index, size), index)
        return apply("min", apply("max", index, 0), size - 1)
