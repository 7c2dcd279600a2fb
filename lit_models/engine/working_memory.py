"""The copy of a network that compiled code works on."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from torch import Tensor

from lit_models.compiler.ir.buffers import Buffer, Role
from lit_models.compiler.ir.formulas import load
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import Apply, Pending, Timestep
from lit_models.compiler.runtime.executable import compile_timestep
from lit_models.compiler.runtime.memory import Region
from lit_models.engine.network import Network

WEIGHTS, ACTIVITY = "weights", "activity"


def buffer_for(role: Role, name: str, shape: Sequence[int]) -> Buffer:
    """The buffer for one replica's part of a tensor, which has this shape."""
    return Buffer(role, name, tuple(size for size in shape if size != 1))


class WorkingMemory:
    """Learning and evaluating have activity of their own, so that they can take turns."""

    def __init__(self, network: Network, packing: Packing) -> None:
        declared, replicas = network.blueprint, len(network.ensemble.local)
        weights = [buffer_for(Role.WEIGHT, k, shape) for k, (shape, _) in declared.weights.items()]
        self._pending = list(filter(None, (Pending.of(load(weight)) for weight in weights)))
        weights += [part.detail for pending in self._pending for part in pending[1:]]
        weights += [Buffer(Role.RATE, name) for name in network.rates]
        state = [buffer_for(Role.STATE, name, shape) for name, shape in declared.state.items()]
        alive = [buffer_for(Role.ALIVE, k, [size]) for k, size in declared.populations.items()]
        self.packing, self.replicas = packing, replicas
        self.weights = Region(WEIGHTS, weights, replicas, packing)
        self.activity = {
            k: Region(ACTIVITY, state + alive, replicas, packing) for k in (False, True)
        }
        """By whether it is learning. The state comes first, so a reset is one stretch of zeros."""
        self.locations = self.weights.locations | self.activity[True].locations
        self.state_bytes = sum(map(packing.bytes_for, state))

    def apply_pending(self) -> None:
        """Apply the changes that the last timestep has left waiting."""
        if any(self.weights.arrays[pending.waits.detail].any() for pending in self._pending):
            timestep = Timestep(tuple(map(Apply, self._pending)), self.packing)
            function = compile_timestep(timestep, self.locations).function
            for row in self.weights.rows:
                addresses = np.array([0, row.ctypes.data])
                function(addresses.ctypes.data, 0, 0, 0)


def paired(
    region: Region, role: Role, tensors: Mapping[str, Tensor]
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Each tensor's place in a region, and a NumPy view of the tensor in the same shape."""
    for name, tensor in tensors.items():
        place = region.arrays[buffer_for(role, name, tensor.shape[1:])]
        single = tuple(axis for axis in range(1, tensor.ndim) if tensor.shape[axis] == 1)
        yield place, tensor.detach().numpy().squeeze(single)
