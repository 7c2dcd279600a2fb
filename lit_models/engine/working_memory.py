"""The copy of a network that compiled code works on."""

from collections.abc import Collection, Iterable, Mapping
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lit_models.blueprint import Blueprint
from lit_models.compiler.ir.buffers import Buffer, Role
from lit_models.compiler.ir.events import Ring, varies
from lit_models.compiler.ir.formulas import load
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import Apply, Pending, Timestep
from lit_models.compiler.runtime.executable import compile_timestep
from lit_models.compiler.runtime.memory import Region
from lit_models.compiler.runtime.team import Team
from lit_models.engine.network import Network
from lit_models.rule import Activity

WEIGHTS, ACTIVITY = "weights", "activity"


@cache
def buffer_for(role: Role, name: str, shape: tuple[int, ...]) -> Buffer:
    """The buffer for one replica's part of a tensor, which has this shape."""
    return Buffer(role, name, tuple(size for size in shape if size != 1))


def rings_of(declared: Blueprint) -> dict[str, Ring]:
    """The histories that compiled code keeps in rings. That of a lone neuron is plain state."""
    sizes = {name: declared.state[name][0] for name in declared.depths}
    return {k: Ring.named(k, declared.depths[k], size) for k, size in sizes.items() if size > 1}


def outside_rings(declared: Blueprint, names: Iterable[str]) -> list[str]:
    """Those of the states that are no ring's past."""
    pasts = {declared.pasts.get(name) for name in rings_of(declared)}
    return [name for name in names if name not in pasts]


class WorkingMemory:
    """Learning and evaluating have activity of their own, so that they can take turns."""

    def __init__(self, network: Network, packing: Packing) -> None:
        declared, replicas = network.blueprint, len(network.ensemble.local)
        weights = [buffer_for(Role.WEIGHT, k, shape) for k, (shape, _) in declared.weights.items()]
        self._pending = list(filter(None, (Pending.of(load(weight)) for weight in weights)))
        weights += [part.detail for pending in self._pending for part in pending[1:]]
        weights += [Buffer(Role.RATE, name) for name in network.rates]
        weights += [varies(name).detail for name in declared.synapses]
        self._rings, self._pasts = rings_of(declared), declared.pasts
        self._plain = outside_rings(declared, declared.state)
        buffers = {name: buffer_for(Role.STATE, name, declared.state[name]) for name in self._plain}
        worlds = [buffers.pop(name) for name in (network.loop.names if network.loop else ())]
        state = [*buffers.values(), *(x.detail for ring in self._rings.values() for x in ring)]
        alive = [buffer_for(Role.ALIVE, k, (size,)) for k, size in declared.populations.items()]
        self.packing, self.replicas = packing, replicas
        self.weights = Region(WEIGHTS, weights, replicas, packing)
        self.activity = {
            k: Region(ACTIVITY, state + worlds + alive, replicas, packing) for k in (False, True)
        }
        """By whether it is learning. The rule's state comes first, so a reset is one copy."""
        self.resting = Region(ACTIVITY, state + worlds, replicas, packing)
        self.locations = self.weights.locations | self.activity[True].locations
        self.state_bytes = sum(map(packing.bytes_for, state))
        self.teams = [Team(packing.parts) for _ in range(replicas)]

    def load_weights(self, network: Network) -> None:
        self.apply_pending()  # An interrupted run may have left changes waiting.
        for place, tensor in paired(self.weights, Role.WEIGHT, network.weights):
            place[...] = tensor
        for name in network.blueprint.synapses:
            bits = network.weights[name].detach().numpy().view(np.int32)
            self.weights.arrays[varies(name).detail][...] = (bits != bits[:, :1]).any(1)

    def load_state(self, region: Region, state: Activity) -> None:
        for place, tensor in paired(region, Role.STATE, state, self._plain):
            place[...] = tensor
        for name, ring in self._rings.items():
            values, places, amounts, lengths, head = (region.arrays[part.detail] for part in ring)
            head[...], values[:, 0] = 0, state[name].numpy()
            values[:, 1:] = state[self._pasts[name]].numpy() if name in self._pasts else 0
            found = np.nonzero(values)
            lengths[...] = np.count_nonzero(values, axis=2)
            firsts = np.cumsum(lengths, dtype=np.int64).reshape(lengths.shape) - lengths
            entries = *found[:2], np.arange(len(found[2])) - firsts[found[:2]]
            places[entries], amounts[entries] = found[2], values[found]

    def store_state(self, region: Region, state: Activity) -> None:
        for place, tensor in paired(region, Role.STATE, state, self._plain):
            tensor[...] = place
        for name in self._rings.keys() & self._pasts.keys():
            values, *_, heads = (region.arrays[part.detail] for part in self._rings[name])
            for past, slots, head in zip(state[self._pasts[name]], values, heads, strict=True):
                past.copy_(torch.from_numpy(np.roll(slots, -head, 0)[1:]))

    def apply_pending(self) -> None:
        """Apply the changes that the last timestep has left waiting."""
        if any(self.weights.arrays[pending.waits.detail].any() for pending in self._pending):
            timestep = Timestep(tuple(map(Apply, self._pending)), self.packing._replace(parts=1))
            function = compile_timestep(timestep, self.locations).function
            for row in self.weights.rows:
                addresses = np.array([0, row.ctypes.data])
                function(addresses.ctypes.data, 0, 0, 0, 0)


def paired(
    region: Region, role: Role, tensors: Mapping[str, Tensor], names: Collection[str] | None = None
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Each tensor's place in a region, and a NumPy view of the tensor in the same shape."""
    for name in tensors if names is None else names:
        array = tensors[name].detach().numpy()
        place = region.arrays[buffer_for(role, name, array.shape[1:])]
        yield place, array.reshape(place.shape)  # Dropping axes of size 1 never copies.
