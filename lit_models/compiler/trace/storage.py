"""What each tensor of a trace holds.

PyTorch has already worked out what a view shows, as strides. So only storages are given contents,
no view operator needs a translation, and a change in place reaches every alias.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from lit_models.compiler.ir.arrays import gather, scatter
from lit_models.compiler.ir.buffers import Bounds, Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, load, position, table
from lit_models.compiler.ir.indices import Axis, Index, axes_of
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.checks import Checks

Factors = list[list[Axis]]
"""For each dimension of a tensor, the axes that it is made of: several, after a `flatten`."""

_DTYPES = {getattr(torch, dtype): dtype for dtype in DType}
_DTYPES |= dict.fromkeys([torch.uint8, torch.int8, torch.int16], DType.INT32)
_DTYPES[torch.float16] = DType.FLOAT32


class _Content(NamedTuple):
    value: View
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype

    def digits(self, offset: int) -> list[int]:
        return [offset // stride % n for n, stride in zip(self.shape, self.strides, strict=True)]

    def is_shown_by(self, tensor: Tensor) -> bool:
        return tensor.shape == self.shape and tensor.stride() == self.strides

    def locate(self, tensor: Tensor) -> tuple[Index, ...] | None:
        """Each own axis in terms of the tensor's, unless one of those runs over several."""
        steps = [(a, self.digits(tensor.stride(a.number))) for a in axes_of(tensor.shape)]
        index = []
        for k, first in enumerate(self.digits(int(tensor.storage_offset()))):
            terms = tuple((axis, step[k]) for axis, step in steps if step[k] and axis.size > 1)
            if first + sum((axis.size - 1) * step for axis, step in terms) >= self.shape[k]:
                return None
            index.append(Index(first, terms))
        return tuple(index)


class _Slot(NamedTuple):
    """A view of an array at a place that is known only at run time, which strides cannot say."""

    tensor: Tensor
    """It stands for the view, in a storage of its own. It has the array's rank."""
    array: Tensor
    indices: list[View]


class Storages:
    def __init__(self, checks: Checks) -> None:
        self.checks = checks
        self._contents: dict[StorageWeakRef, _Content | None] = {}
        """None for a constant, whose real numbers are its content."""
        self._read_only: set[StorageWeakRef] = set()
        self._slots: dict[StorageWeakRef, _Slot] = {}
        self.borrowed: dict[Buffer, Tensor] = {}
        """Tensors from outside, such as a rule's masks. They are read anew for every chunk."""

    def define(self, tensor: Tensor, value: View | None) -> None:
        """Say what a new tensor holds, over its own dimensions. None makes it a constant."""
        strides = tuple(max(1, stride) for stride in tensor.stride())
        content = value and _Content(value, tuple(tensor.shape), strides, tensor.dtype)
        self._contents[storage_of(tensor)] = content

    def add_input(
        self, tensor: Tensor, role: Role, name: str, bounds: Bounds | None = None
    ) -> Node:
        """Say that a tensor stands for a buffer. Only state may be changed in place."""
        shape = tuple(tensor.squeeze().shape)
        return self.add_buffer(
            tensor, load(Buffer(role, name, shape, dtype_of(tensor.dtype), bounds))
        )

    def add_buffer(self, tensor: Tensor, buffer: Node) -> Node:
        """The same for a buffer that has been made."""
        self.define(tensor.squeeze(), buffer.whole)
        if buffer.detail.role is not Role.STATE:
            self._read_only.add(storage_of(tensor))
        return buffer

    def add_slot(self, tensor: Tensor, array: Tensor, dim: int, place: View) -> None:
        """Say that a tensor is a view of one place along a dimension of an array."""
        indices = positions(array.shape)
        indices[dim] = place
        self._slots[storage_of(tensor)] = _Slot(tensor[...], array[...], indices)

    def is_constant(self, tensor: Tensor) -> bool:
        return not tensor.numel() or self._contents.get(storage_of(tensor), True) is None

    def is_writable(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._contents and storage_of(tensor) not in self._read_only

    def read(self, tensor: Tensor) -> View:
        """The tensor's value, over its own dimensions."""
        content = self._content(tensor)
        return _numbers(tensor) if content is None else _shown(content, tensor)

    def read_together(self, *tensors: Tensor) -> tuple[list[View], Factors]:
        """Broadcast, and read over axes that are fine enough to undo any `flatten`."""
        tensors = torch.broadcast_tensors(*tensors)
        sizes = [self._split(tensors, dim) for dim in range(tensors[0].ndim)]
        axes = iter(axes_of(shape := [size for parts in sizes for size in parts]))
        factors = [[next(axes) for _ in parts] for parts in sizes]
        return [self.read(tensor.view(shape)) for tensor in tensors], factors

    def write(self, tensor: Tensor, value: View) -> None:
        """Change a tensor in place. Call it before the real numbers change."""
        if not self.is_writable(tensor):
            raise changes_in_place()
        if tensor.numel() == whole_of(tensor).numel():
            self.define(tensor, value)
        else:
            self._write_part(tensor, value)
        if (slot := self._slots.get(key := storage_of(tensor))) and (held := self._contents[key]):
            shape, over = slot.array.shape, axes_of(slot.tensor.shape)
            new = _shown(held, slot.tensor)
            self.write(slot.array, scatter(shape, self.read(slot.array), over, slot.indices, new))

    def _write_part(self, tensor: Tensor, value: View) -> None:
        whole = whole_of(tensor)
        if self.is_constant(tensor):
            self.define(whole, _numbers(whole))
        content = self._content(tensor)
        assert content
        if (index := content.locate(tensor)) is None:  # Any part of a flat array can be located.
            content = _Content(self.read(whole.view(-1)), (whole.numel(),), (1,), whole.dtype)
            index = content.locate(tensor) or ()
        places = list(map(position, index))
        patched = scatter(content.shape, content.value, axes_of(tensor.shape), places, value)
        self._contents[storage_of(tensor)] = content._replace(value=patched)

    def _content(self, tensor: Tensor) -> _Content | None:
        if slot := self._slots.get(key := storage_of(tensor)):  # Its array may have changed.
            self.define(slot.tensor, gather(self.read(slot.array), slot.indices))
        elif key not in self._contents:
            whole = whole_of(tensor)
            self.borrowed[self.add_input(whole, Role.TENSOR, str(len(self.borrowed))).detail] = (
                whole
            )
        if (content := self._contents[key]) and content.dtype != tensor.dtype:
            raise Uncompilable("it views a tensor as another type", "Convert it with `to`")
        return content

    def _split(self, tensors: Sequence[Tensor], dim: int) -> list[int]:
        size = tensors[0].shape[dim]
        if size == 1:
            return []
        cuts = {1, size}
        for tensor in tensors:
            if (content := self._content(tensor)) and (step := tensor.stride(dim)):
                cuts |= {s // step for s in content.strides if s % step == 0 and s < step * size}
        pairs = list(pairwise(sorted(cuts, reverse=True)))
        return [a // b for a, b in pairs] if all(a % b == 0 for a, b in pairs) else [size]


def _shown(content: _Content, tensor: Tensor) -> View:
    if content.is_shown_by(tensor):
        return content.value
    if (index := content.locate(tensor)) is not None:
        return content.value.at(index)
    offsets = torch.arange(math.prod(content.shape))
    offsets = offsets.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    sides = zip(content.shape, content.strides, strict=True)
    return gather(content.value, [_numbers((offsets // step % n).int()) for n, step in sides])


def changes_in_place() -> Uncompilable:
    return Uncompilable(
        "it changes a weight, an input or a tensor of its own in place",
        "Return changes from plasticity, and keep the rest in declared state",
    )


def dtype_of(dtype: torch.dtype) -> DType:
    """The type that holds every value of PyTorch's type."""
    if dtype not in _DTYPES:
        raise computes_in(dtype)
    return _DTYPES[dtype]


def computes_in(dtype: torch.dtype) -> Uncompilable:
    return Uncompilable(f"it computes in {dtype}", "Stay in float32, int32, int64 and bool")


def positions(shape: Sequence[int]) -> list[View]:
    """The index along each dimension, as a value."""
    return [position(Index.along(axis)) for axis in axes_of(shape)]


def shape_of(factors: Factors) -> list[int]:
    return [axis.size for axes in factors for axis in axes]


def storage_of(tensor: Tensor) -> StorageWeakRef:
    """A key for the storage. It keeps the address from being used again, but lets the memory go."""
    return StorageWeakRef(tensor.untyped_storage())


def whole_of(tensor: Tensor) -> Tensor:
    """All of a tensor's storage, with the shape that it was made in if that is known."""
    flat = tensor.new_empty(0).set_(tensor.untyped_storage())
    base = tensor if tensor._base is None else tensor._base
    return flat.view(base.shape) if base.is_contiguous() and base.numel() == len(flat) else flat


def _numbers(tensor: Tensor) -> View:
    once = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
    return table(once.detach().to(getattr(torch, dtype_of(tensor.dtype))).numpy())
