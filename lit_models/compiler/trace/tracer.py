"""Runs PyTorch code on real tensors, and notes the formula of each operator on the way."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from lit_models.compiler.ir.buffers import DType
from lit_models.compiler.ir.formulas import apply, cast
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.calls import Calls, flattened, reads_a_value
from lit_models.compiler.trace.checks import Checks
from lit_models.compiler.trace.decompositions import decomposition
from lit_models.compiler.trace.elementwise import COMPUTED_TYPES
from lit_models.compiler.trace.operators import OPERATORS
from lit_models.compiler.trace.storage import (
    Storages,
    changes_in_place,
    computes_in,
    dtype_of,
    shape_of,
)

_MOST_OPERATIONS = 20_000
_BY_SHAPE = {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")}
_BY_SHAPE |= {f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")}
"""These read nothing of a tensor but its shape."""


class Tracer(TorchDispatchMode):
    """PyTorch's modes belong to a thread, so other threads are not traced."""

    def __init__(self, current_line: Callable[[], str]) -> None:
        super().__init__()
        self.held = Storages(Checks(current_line))
        self.calls = Calls(self.held)
        self._decomposing: list[OpOverload] = []
        self._operations = 0

    @contextmanager
    def tracing(self) -> Iterator[None]:
        with self.calls, self:
            yield

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunction():
            return self._run(operator, args, dict(kwargs or {}))

    def _run(self, operator: OpOverload, args: Sequence[Any], options: dict[str, Any]) -> Any:
        name, held = operator.overloadpacket.__name__, self.held
        self._operations += 1
        if self._operations > _MOST_OPERATIONS:
            raise Uncompilable("its timestep is too long", "Replace Python loops by tensors")
        if torch.Tag.nondeterministic_seeded in operator.tags:
            raise Uncompilable("it draws random numbers", "Take them from now.noise")
        if name == "lift_fresh":  # What torch.tensor made.
            return self._constant(args[0].clone())
        if operator.namespace == "aten" and operator._can_decompose():  # Such as reshape.
            with self:
                return operator.decompose(*args, **options)
        tensors = [x for x in flattened(args, options) if isinstance(x, Tensor)]
        if any(tensor.layout != torch.strided for tensor in tensors):
            raise Uncompilable("it uses a sparse tensor", "Make it dense with to_dense()")
        if torch.Tag.inplace_view in operator.tags and not held.is_writable(args[0]):
            raise changes_in_place()
        if operator.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operator.tags:
            return operator(*args, **options)
        if name in _BY_SHAPE or all(map(held.is_constant, tensors)):
            result = operator(*args, **options)
            if "empty" in name:
                result.zero_()
            return result if operator._schema.is_mutable else self._constant(result)
        if name == "_assert_async":
            return self._assert(*args)
        if name == "copy_":
            return self._copy(*args[:2])
        if operator._schema.is_mutable:
            return self._in_place(name, args, options)
        if name in OPERATORS and operator.namespace == "aten":
            result = operator(*args, **options)
            for tensor in flattened([result]):
                _check_type(tensor)
            if all(tensor.numel() for tensor in flattened([result])):
                OPERATORS[name](held, result, *args, **options)
            return result
        return self._decompose(operator, args, options)

    def _constant(self, result: Any) -> Any:
        for tensor in flattened([result]):
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                self.held.define(tensor, None)
        return result

    def _assert(self, test: Tensor, message: str = "an assertion fails") -> None:
        self.held.checks.forbid(apply("xor", cast(self.held.read(test), DType.BOOL), True), message)

    def _copy(self, target: Tensor, source: Tensor) -> Tensor:
        _check_type(target)
        if target.numel():
            (_, value), factors = self.held.read_together(target, source.expand_as(target))
            self.held.write(target.view(shape_of(factors)), cast(value, dtype_of(target.dtype)))
        return target.copy_(source)

    def _in_place(self, name: str, args: Sequence[Any], options: dict[str, Any]) -> Tensor:
        target = options.pop("out") if "out" in options else args[0]
        if not hasattr(torch.ops.aten, pure := name.strip("_").removesuffix("_impl")):
            raise _unknown(name)
        with self:
            result = getattr(torch.ops.aten, pure)(*args, **options)
        return self._copy(target, result)

    def _decompose(self, operator: OpOverload, args: Sequence[Any], options: dict[str, Any]) -> Any:
        outermost = (self._decomposing or [operator])[0].overloadpacket.__name__
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operator.tags}:
            raise _unknown(outermost) if self._decomposing else reads_a_value()
        if operator in self._decomposing or not (simpler := decomposition(operator)):
            raise _unknown(outermost)
        self._decomposing.append(operator)
        with self:
            result = simpler(*args, **options)
        self._decomposing.pop()
        if result is NotImplemented:
            raise _unknown(outermost)
        return result


def _check_type(tensor: Tensor) -> None:
    if tensor.dtype not in COMPUTED_TYPES:
        raise computes_in(tensor.dtype)


def _unknown(name: str) -> Uncompilable:
    return Uncompilable(
        f"the compiler lacks the operator {name.strip('_')}",
        "Write it with those that docs/compiler.md lists",
    )
