"""Runs PyTorch code on real tensors, and builds the graph of what it computes on the way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map

from lit_models.compiler.clock import Clock, Formula, math_on_clocks
from lit_models.compiler.decompositions import decomposition, one_hot, positions
from lit_models.compiler.graph import Node
from lit_models.compiler.operators import OPERATORS, converted
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.storage import Storages, changes_in_place, shape_of

_MOST_OPERATIONS = 20_000
_DTYPES = torch.float32, torch.bool, torch.int64, torch.int32
_READING = Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.data_ptr, Tensor.__dlpack__
_CREATING = torch.tensor, torch.as_tensor, Tensor.new_tensor
_REBINDING = vars(torch._C.TensorBase)["data"].__set__
_BY_SHAPE = {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")}
_BY_SHAPE |= {f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")}


def _reads_a_value() -> Uncompilable:
    return Uncompilable(
        "it takes a tensor's value into Python", "Keep it a tensor, and branch with torch.where"
    )


def _uses_numpy() -> Uncompilable:
    return Uncompilable(
        "it hands a tensor to NumPy", "Use PyTorch's functions, and torch.from_numpy for arrays"
    )


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.held = Storages()
        self.times: dict[Node, Formula] = {}
        """The inputs that are functions of the clock."""
        self._decomposing: list[OpOverload] = []
        self._operations = 0

    @contextmanager
    def tracing(self) -> Iterator[None]:
        with math_on_clocks(), _Calls(self), self:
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
        if operator.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operator.tags:
            return operator(*args, **options)
        tensors = [x for x in _leaves(args, options) if isinstance(x, Tensor)]
        if name in _BY_SHAPE or all(map(held.is_constant, tensors)):
            result = operator(*args, **options)
            if "empty" in name:
                result.zero_()
            return result if operator._schema.is_mutable else self._constant(result)
        if name == "copy_":
            return self._copy(*args[:2])
        if operator._schema.is_mutable:
            return self._in_place(name, args, options)
        if name in OPERATORS and operator.namespace == "aten":
            result = operator(*args, **options)
            for tensor in _leaves([result]):
                self._check(name, tensor, tensors)
            if all(tensor.numel() for tensor in _leaves([result])):
                OPERATORS[name](held, result, *args, **options)
            return result
        return self._decompose(operator, args, options)

    def _check(self, name: str, result: Tensor, sources: Sequence[Tensor]) -> None:
        _check_dtype(result)
        if not result.is_floating_point() and any(map(self.held.is_rounded, sources)):
            if name not in ("clone", "neg"):
                raise Uncompilable("it puts the timestep in a tensor of integers", "Use floats")
            self.held.mark_rounded(result)

    def _constant(self, result: Any) -> Any:
        for tensor in _leaves([result]):
            if isinstance(tensor, Tensor):
                self.held.define(tensor, None)
        return result

    def _copy(self, target: Tensor, source: Tensor) -> Tensor:
        self._check("copy", target, [source])
        if target.numel():
            (_, value), factors = self.held.read_together(target, source.expand_as(target))
            self.held.write(target.view(shape_of(factors)), converted(value, source, target.dtype))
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
            raise _unknown(outermost) if self._decomposing else _reads_a_value()
        if operator in self._decomposing or not (simpler := decomposition(operator)):
            raise _unknown(outermost)
        self._decomposing.append(operator)
        with self:
            result = simpler(*args, **options)
        self._decomposing.pop()
        if result is NotImplemented:
            raise _unknown(outermost)
        return result


class _Calls(TorchFunctionMode):
    """Handles what never reaches an operator: the clock, and numbers that leave PyTorch."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        given = _leaves(args, options)
        listed = function in _CREATING and args and isinstance(args[-1], list | tuple)
        if listed or function in _READING:
            tensors = [x for x in _leaves(args[-1:]) if isinstance(x, Tensor)]
            if not all(map(self.tracer.held.is_constant, tensors)):
                raise _uses_numpy() if function is Tensor.__array__ else _reads_a_value()
        if function == _REBINDING:
            raise changes_in_place()
        if function is torch.nn.functional.one_hot:
            function = one_hot
        if not any(type(x) is Clock for x in given):
            return function(*args, **options)
        if function in (Tensor.__getitem__, Tensor.__setitem__):
            return self._indexed(*args)
        if function in _CREATING and type(args[-1]) is Clock:
            like = args[0].dtype if len(args) > 1 else torch.tensor(args[0].value).dtype
            return self._number(args[-1], options.get("dtype") or like).clone()
        if function in (torch.full_like, Tensor.new_full, torch.full) and type(args[-1]) is Clock:
            filled = function(*args[:-1], args[-1].value, **options)
            return filled.copy_(self._number(args[-1], filled.dtype))
        if function.__name__.strip("_") in ("roll", "narrow", "select") or function in _CREATING:
            args, options = tree_map(lambda x: int(x) if type(x) is Clock else x, (args, options))
            return function(*args, **options)
        floats = any(isinstance(x, Tensor) and x.is_floating_point() for x in given)

        def number(x: Any) -> Any:
            if type(x) is not Clock:
                return x
            return self._number(
                x, torch.int64 if isinstance(x, int) and not floats else torch.float
            )

        return function(*tree_map(number, args), **tree_map(number, options))

    def _number(self, clock: Clock, dtype: torch.dtype) -> Tensor:
        times = self.tracer.times
        with _disable_current_modes():
            _check_dtype(tensor := torch.tensor(clock.value, dtype=dtype))
            times[self.tracer.held.add_input(tensor, f"time {len(times)}")] = clock.formula
        if not dtype.is_floating_point and clock.bound > 2**24:
            self.tracer.held.mark_rounded(tensor)
        return tensor

    def _indexed(self, x: Tensor, index: Any, *value: Any) -> Any:
        """One trace serves every place of a ring buffer or a table."""
        index = list(index) if type(index) is tuple else [index]
        value = tuple(self._number(v, x.dtype) if type(v) is Clock else v for v in value)
        places = [k for k, part in enumerate(index) if type(part) is Clock]
        if not places:
            return x.__setitem__(tuple(index), *value) if value else x[tuple(index)]
        clock, before, after = index[places[0]], index[: places[0]], index[places[0] + 1 :]
        dim = sum(part is not None for part in before)
        if any(part is ... for part in before):
            dim = x.ndim - 1 - sum(part is not None for part in after)
        if not -x.shape[dim] <= clock < x.shape[dim]:
            raise IndexError(f"index {clock.value} is out of bounds for dimension {dim}")
        place = self._number(clock % x.shape[dim], torch.int64)
        row = x.index_select(dim, place)
        result = self._indexed(row, (*before, 0, *after), *value)
        if value:
            x.copy_(torch.where(positions(x, dim) == place, row, x))
        return result


def _leaves(args: Iterable[Any], options: dict[str, Any] | None = None) -> list[Any]:
    """PyTorch's own takes ten times as long."""
    given = (*args, *options.values()) if options else args
    return [y for x in given for y in (_leaves(x) if isinstance(x, list | tuple) else (x,))]


def _check_dtype(tensor: Tensor) -> None:
    if tensor.dtype not in _DTYPES:
        raise Uncompilable(f"it computes in {tensor.dtype}", "Stay in float32")


def _unknown(name: str) -> Uncompilable:
    return Uncompilable(
        f"the compiler lacks the operator {name.strip('_')}",
        "Write it with those that docs/compiler.md lists",
    )
