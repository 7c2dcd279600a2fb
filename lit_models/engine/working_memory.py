"""The copy of a network that compiled code works on."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from torch import Tensor

from datamodules.primitives.native import Native, compile_native
from lit_models.blueprint import Blueprint
from lit_models.compiler.deferring import Deferred
from lit_models.compiler.emit import Home, emit_settling
from lit_models.compiler.graph import node
from lit_models.compiler.layout import Packing, allocate

WORKING = "working"


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def named(kind: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Under the names that the compiler knows them by, such as `weight.leak`."""
    return {f"{kind}.{name}": tensor for name, tensor in tensors.items()}


class WorkingMemory:
    """A row for each replica. The state comes first, so that a reset is one stretch of zeros."""

    def __init__(
        self, network: Blueprint, rates: list[str], replicas: int, packing: Packing
    ) -> None:
        shapes = {f"state.{name}": shape for name, shape in network.state.items()}
        shapes |= {f"weight.{name}": shape for name, (shape, _) in network.weights.items()}
        shapes |= {f"alive.{name}": (size,) for name, size in network.populations.items()}
        shapes |= {f"rate.{name}": (1,) for name in rates}
        weights = (node("input", squeezed(n), detail=name) for name, n in shapes.items())
        self._deferred = list(filter(None, map(Deferred.of, weights)))
        shapes |= {place.detail: place.shape for places in self._deferred for place in places[1:]}
        self.packing = packing
        self.homes: dict[str, Home] = {}
        self.state_floats = size = 0
        for name, shape in shapes.items():
            self.homes[name] = home = Home(WORKING, packing.layout(squeezed(shape)), size)
            size += home.layout.size
            if name.startswith("state."):
                self.state_floats = size
        self.rows = allocate(replicas, size)
        self.arrays = {
            name: home.layout.array(self.rows[:, home.offset :]).reshape(replicas, *shapes[name])
            for name, home in self.homes.items()
        }

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            np.copyto(self.arrays[name], tensor.numpy(force=True))

    def settle(self) -> None:
        """Apply the changes that the last timestep has left waiting."""
        if any(self.arrays[places.waits.detail].any() for places in self._deferred):
            for row in self.rows:
                addresses = np.array([0, row.ctypes.data])
                self._settling(addresses.ctypes.data, 0, 0, 0)

    @cached_property
    def _settling(self) -> Native:
        code = emit_settling(self._deferred, lambda array: self.homes[array.detail], self.packing)
        return compile_native(code.text)

    def store(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            np.copyto(tensor.detach().numpy(), self.arrays[name])
