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

from lit_models.compiler.graph import Axis, Index, Node, Piece, View, axes_of, node, table
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.simplify import assemble, gather

Factors = list[list[Axis]]
"""For each dimension of a tensor, the axes that it is made of: several, after a `flatten`."""


class _Content(NamedTuple):
    value: View
    shape: tuple[int, ...]
    strides: tuple[int, ...]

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


class Storages:
    def __init__(self) -> None:
        self._contents: dict[StorageWeakRef, _Content | None] = {}
        """None for a constant, whose real numbers are its content."""
        self._outside: set[StorageWeakRef] = set()
        self._rounded: set[StorageWeakRef] = set()
        self.borrowed: dict[Node, Tensor] = {}
        """Tensors from outside, such as a rule's masks. They are read anew for every chunk."""

    def define(self, tensor: Tensor, value: View | None) -> None:
        """Say what a new tensor holds, over its own dimensions. None makes it a constant."""
        strides = tuple(max(1, stride) for stride in tensor.stride())
        self._contents[_key(tensor)] = value and _Content(value, tuple(tensor.shape), strides)

    def add_input(self, tensor: Tensor, name: str, *, writable: bool = False) -> Node:
        squeezed = tensor.squeeze()
        self.define(squeezed, (made := node("input", squeezed.shape, detail=name)).whole)
        if not writable:
            self._outside.add(_key(tensor))
        return made

    def mark_rounded(self, tensor: Tensor) -> None:
        """Its whole numbers may be too large for the floats that stand for them."""
        self._rounded.add(_key(tensor))

    def is_rounded(self, tensor: Tensor) -> bool:
        return _key(tensor) in self._rounded

    def is_known(self, tensor: Tensor) -> bool:
        return _key(tensor) in self._contents

    def is_constant(self, tensor: Tensor) -> bool:
        return not tensor.numel() or self._contents.get(_key(tensor), True) is None

    def read(self, tensor: Tensor) -> View:
        """Over the tensor's own dimensions."""
        if (content := self._content(tensor)) is None:
            return _numbers(tensor)
        if content.is_shown_by(tensor):
            return content.value
        if (index := content.locate(tensor)) is not None:
            return content.value.at(index)
        offsets = torch.arange(math.prod(content.shape))
        offsets = offsets.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        sides = zip(content.shape, content.strides, strict=True)
        return gather(content.value, [_numbers(offsets // stride % n) for n, stride in sides])

    def read_together(self, *tensors: Tensor) -> tuple[list[View], Factors]:
        """Broadcast, and over axes that are fine enough to undo any `flatten`."""
        tensors = torch.broadcast_tensors(*tensors)
        sizes = [self._split(tensors, dim) for dim in range(tensors[0].ndim)]
        axes = iter(axes_of(shape := [size for parts in sizes for size in parts]))
        factors = [[next(axes) for _ in parts] for parts in sizes]
        return [self.read(tensor.view(shape)) for tensor in tensors], factors

    def write(self, tensor: Tensor, value: View) -> None:
        """Call it before the real numbers change."""
        if _key(tensor) in self._outside or not self.is_known(tensor):
            raise changes_in_place()
        if tensor.numel() == (whole := _whole(tensor)).numel():
            self.define(tensor, value)
            return
        if self.is_constant(tensor):
            self.define(whole, _numbers(whole))
        content = self._content(tensor)
        assert content
        if content.locate(tensor) is None:  # Any part of a flat array can be located.
            content = _Content(self.read(whole.view(-1)), (whole.numel(),), (1,))
        index = content.locate(tensor)
        assert index is not None
        axes = axes_of(content.shape)
        old, new = Piece(axes, tuple(map(Index.along, axes))), Piece(axes_of(tensor.shape), index)
        patched = assemble(content.shape, [(old, content.value), (new, value)])
        self._contents[_key(tensor)] = content._replace(value=patched)

    def _content(self, tensor: Tensor) -> _Content | None:
        if not self.is_known(tensor):
            whole = _whole(tensor)
            self.borrowed[self.add_input(whole, f"tensor {len(self.borrowed)}")] = whole
        return self._contents[_key(tensor)]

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


def changes_in_place() -> Uncompilable:
    return Uncompilable(
        "it changes a weight, an input or a tensor of its own in place",
        "Return changes from plasticity, and keep the rest in declared state",
    )


def shape_of(factors: Factors) -> list[int]:
    return [axis.size for axes in factors for axis in axes]


def _key(tensor: Tensor) -> StorageWeakRef:
    """It keeps the storage's address from being used again, but lets its memory go."""
    return StorageWeakRef(tensor.untyped_storage())


def _whole(tensor: Tensor) -> Tensor:
    """All of a tensor's storage, with the shape that it was made in if that is known."""
    flat = tensor.new_empty(0).set_(tensor.untyped_storage())
    base = tensor if tensor._base is None else tensor._base
    return flat.view(base.shape) if base.is_contiguous() and base.numel() == len(flat) else flat


def _numbers(tensor: Tensor) -> View:
    if not tensor.is_floating_point() and tensor.numel() and tensor.long().abs().max() > 2**24:
        raise Uncompilable("it has whole numbers beyond 2^24", "Keep them smaller")
    once = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
    return table(once.detach().float().numpy())
