"""Handles the calls that never reach an operator: those with symbols, and values that leave."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map

from lit_models.compiler.ir.buffers import Bounds, Buffer, Role
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.decompositions import one_hot
from lit_models.compiler.trace.elementwise import COMPUTED_TYPES, is_simple_exponent
from lit_models.compiler.trace.storage import Storages, changes_in_place, computes_in
from lit_models.compiler.trace.symbols import Formula, Symbol

_READING = Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.data_ptr, Tensor.__dlpack__
_CREATING = torch.tensor, torch.as_tensor, Tensor.new_tensor
_FILLING = torch.full_like, Tensor.new_full, torch.full
_INDEXING = Tensor.__getitem__, Tensor.__setitem__
_REBINDING = vars(torch._C.TensorBase)["data"].__set__


class Calls(TorchFunctionMode):
    def __init__(self, held: Storages) -> None:
        super().__init__()
        self.held = held
        self.numbers: dict[Buffer, Formula] = {}
        """The inputs that Python computes for each timestep."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        listed = function in _CREATING and args and isinstance(args[-1], list | tuple)
        if listed or function in _READING:
            tensors = [x for x in flattened(args[-1:]) if isinstance(x, Tensor)]
            if not all(map(self.held.is_constant, tensors)):
                raise _uses_numpy() if function is Tensor.__array__ else reads_a_value()
        if function == _REBINDING:
            raise changes_in_place()
        if function is torch.nn.functional.one_hot:
            function = one_hot
        if function in _INDEXING:
            return self._indexed(*args)
        if any(type(x) is Symbol for x in flattened(args, options)):
            return self._with_symbols(function, args, options)
        return function(*args, **options)

    def _with_symbols(self, function: Callable[..., Any], args: Any, options: Any) -> Any:
        name, last = function.__name__.strip("_"), args[-1] if args else None
        if function in _CREATING and type(last) is Symbol:
            like = args[0].dtype if len(args) > 1 else torch.tensor(last.value).dtype
            dtype = options.get("dtype") or like
            return torch.as_tensor(self._operand(last, dtype), dtype=dtype).clone()
        if function in _FILLING and type(last) is Symbol:
            filled = function(*args[:-1], last.value, **options)
            return filled.fill_(self._operand(last, filled.dtype))
        if name in ("roll", "narrow", "select") or function in _CREATING:
            args, options = tree_map(_plain, (args, options))
            return function(*args, **options)
        if name in ("pow", "ipow") and type(last) is Symbol and not last.is_clocked:
            args = *args[:-1], last.pinned() if last.satisfies(is_simple_exponent) else last
        floats = any(isinstance(x, Tensor) and x.is_floating_point() for x in flattened(args))

        def operand(x: Any) -> Any:
            if name in ("clamp", "clip") and type(x) in (int, float):  # Both bounds or neither.
                return torch.tensor(x)
            if type(x) is not Symbol:
                return x
            return self._operand(x, torch.int64 if x.is_whole and not floats else torch.float32)

        return function(*tree_map(operand, args), **tree_map(operand, options))

    def _operand(self, symbol: Symbol, dtype: torch.dtype) -> Any:
        """A tensor that stands for the symbol, or its value where a constant would be folded.

        So a number gives the same bits whether or not it has yet become an input.
        """
        if not symbol.is_clocked and symbol.satisfies(_is_folded):
            return symbol.pinned()
        return self._input(symbol, dtype)

    def _input(self, symbol: Symbol, dtype: torch.dtype, bounds: Bounds | None = None) -> Tensor:
        if dtype not in COMPUTED_TYPES:
            raise computes_in(dtype)
        if not dtype.is_floating_point:
            symbol.require_exact()
        with _disable_current_modes():
            tensor = torch.tensor(symbol.value, dtype=dtype)
            number = self.held.add_input(tensor, Role.NUMBER, str(len(self.numbers)), bounds)
        self.numbers[number.detail] = symbol.formula
        return tensor

    def _indexed(self, x: Tensor, index: Any, *value: Any) -> Any:
        """Index or assign. One trace serves every place of a ring buffer or a table."""
        parts = index if type(index) is tuple else (index,)
        value = tuple(self._operand(v, x.dtype) if type(v) is Symbol else v for v in value)
        computed = [k for k, part in enumerate(parts) if self._is_computed_place(part)]
        if not computed:
            index = tree_map(_plain, index)
            return x.__setitem__(index, *value) if value else x[index]
        before, after = parts[: computed[0]], parts[computed[0] + 1 :]
        dim = sum(map(_dimensions_taken, before))
        if any(part is ... for part in before):
            dim = x.ndim - 1 - sum(map(_dimensions_taken, after))
        place = self._place(parts[computed[0]], x.shape[dim])
        slot = x.index_select(dim, place)
        with _disable_current_modes():
            safe = self.held.checks.index(self.held.read(place), x.shape[dim], from_end=False)
            self.held.add_slot(slot, x, dim, safe)
        return self._indexed(slot, (*before, 0, *after), *value)

    def _is_computed_place(self, part: Any) -> bool:
        if not isinstance(part, Tensor):
            return type(part) is Symbol
        is_whole = part.dtype in (torch.int64, torch.int32)
        return is_whole and not part.ndim and not self.held.is_constant(part)

    def _place(self, index: Any, size: int) -> Tensor:
        """The index, counted from the start."""
        if isinstance(index, Tensor):
            return torch.where(index < 0, index + size, index)
        if not (index.is_whole and -size <= index < size):
            raise IndexError(f"index {index.value} is outside an axis of size {size}")
        return self._input(index % size, torch.int64, Bounds(0, size - 1))


def _dimensions_taken(part: Any) -> int:
    if part is None or isinstance(part, bool):
        return 0
    return part.ndim if str(getattr(part, "dtype", "")).endswith("bool") else 1


def _is_folded(number: float) -> bool:
    return number in (0, 1)


def _plain(x: Any) -> Any:
    return x.as_plain_number() if type(x) is Symbol else x


def flattened(args: Iterable[Any], options: dict[str, Any] | None = None) -> list[Any]:
    """Flatten nested arguments. Faster than `tree_leaves`."""
    given = (*args, *options.values()) if options else args
    return [y for x in given for y in (flattened(x) if isinstance(x, list | tuple) else (x,))]


def reads_a_value() -> Uncompilable:
    return Uncompilable(
        "it takes a tensor's value into Python", "Keep it a tensor, and branch with torch.where"
    )


def _uses_numpy() -> Uncompilable:
    return Uncompilable(
        "it hands a tensor to NumPy", "Use PyTorch's functions, and torch.from_numpy for arrays"
    )
