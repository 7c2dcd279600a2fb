"""The copy of a network that compiled code works on."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from torch import Tensor

from datamodules.primitives.native import Native, compile_native
from lit_models.compiler.deferring import Deferred
from lit_models.compiler.emit import Home, emit_settling
from lit_models.compiler.graph import node
from lit_models.compiler.layout import Packing, allocate
from lit_models.engine.network import Network

WEIGHTS, ACTIVITY = "weights", "activity"


def named(kind: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Under the names that the compiler knows them by, such as `weight.leak`."""
    return {f"{kind}.{name}": tensor for name, tensor in tensors.items()}


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


class Region:
    """Arrays end to end, in a row for each replica."""

    def __init__(
        self, name: str, shapes: Mapping[str, tuple[int, ...]], replicas: int, packing: Packing
    ) -> None:
        self.homes: dict[str, Home] = {}
        size = 0
        for key, shape in shapes.items():
            self.homes[key] = Home(name, packing.layout(_squeezed(shape)), size)
            size += self.homes[key].layout.size
        self.rows = allocate(replicas, size)
        self.arrays = {
            key: home.layout.array(self.rows[:, home.offset :]).reshape(replicas, *shapes[key])
            for key, home in self.homes.items()
        }

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            np.copyto(self.arrays[name], tensor.numpy(force=True))

    def store(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            np.copyto(tensor.detach().numpy(), self.arrays[name])


class WorkingMemory:
    """Learning and evaluating have activity of their own, so that they can take turns."""

    def __init__(self, network: Network, packing: Packing) -> None:
        declared, replicas = network.blueprint, len(network.ensemble.local)
        weights = {f"weight.{name}": shape for name, (shape, _) in declared.weights.items()}
        nodes = (node("input", _squeezed(shape), detail=name) for name, shape in weights.items())
        self._deferred = list(filter(None, map(Deferred.of, nodes)))
        weights |= {place.detail: place.shape for places in self._deferred for place in places[1:]}
        weights |= {f"rate.{name}": (1,) for name in network.rates}
        activity = {f"state.{name}": shape for name, shape in declared.state.items()}
        activity |= {f"alive.{name}": (size,) for name, size in declared.populations.items()}
        self.packing, self.replicas = packing, replicas
        self.weights = Region(WEIGHTS, weights, replicas, packing)
        self.activity = {k: Region(ACTIVITY, activity, replicas, packing) for k in (False, True)}
        """By whether it is learning. The state comes first, so a reset is one stretch of zeros."""
        self.homes = self.weights.homes | self.activity[True].homes
        self.state_floats = sum(self.homes[f"state.{name}"].layout.size for name in declared.state)

    def settle(self) -> None:
        """Apply the changes that the last timestep has left waiting."""
        if any(self.weights.arrays[places.waits.detail].any() for places in self._deferred):
            for row in self.weights.rows:
                addresses = np.array([0, row.ctypes.data])
                self._settling(addresses.ctypes.data, 0, 0, 0)

    @cached_property
    def _settling(self) -> Native:
        code = emit_settling(self._deferred, lambda array: self.homes[array.detail], self.packing)
        return compile_native(code.text)
