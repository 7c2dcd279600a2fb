"""Handing a chunk and its compiled timesteps to the native loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from datamodules.primitives.noise import filler
from lit_models.compiler.clock import Formula, evaluate
from lit_models.compiler.driver import ORDERS, driver, noise_floats
from lit_models.compiler.emit import SCRATCH
from lit_models.compiler.layout import allocate
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.variant import Variant, packed
from lit_models.engine.working_memory import ACTIVITY, WEIGHTS, WorkingMemory, named
from lit_models.rule import Traces


class Launch:
    """It holds every array whose address the native code has."""

    def __init__(
        self,
        network: Network,
        request: Request,
        memory: WorkingMemory,
        variants: Sequence[Variant],
        chosen: np.ndarray,
        known: dict[Formula, Any],
    ) -> None:
        """`chosen` is [replicas or 1, timesteps]: the place of each one's variant."""
        self.network, self.request, self.memory = network, request, memory
        chunk, replicas = request.chunk, memory.replicas
        self._activity = memory.activity[request.learning]
        self._examples = {k: v for variant in variants for k, v in variant.traced.outputs.items()}
        self.traces = {
            name: np.zeros((replicas, chunk.steps, *example.shape[1:]), np.float32)
            for name, example in self._examples.items()
        }
        width = sum(network.blueprint.noisy.values())
        targets = {name: chunk.by_replica(name) for name in network.blueprint.targets}
        series = {
            "stimulus": chunk.by_replica(),
            "gate": request.gate,
            **named("target", targets),
        }
        self.arrays: dict[object, np.ndarray] = {
            **{
                name: np.ascontiguousarray(x.numpy(force=True), np.float32)
                for name, x in series.items()
            },
            **{f"trace.{name}": trace for name, trace in self.traces.items()},
            WEIGHTS: memory.weights.rows,
            ACTIVITY: self._activity.rows,
            SCRATCH: allocate(replicas, max(variant.code.scratch for variant in variants)),
            "draws": allocate(replicas, noise_floats(width)),
            "variants": np.ascontiguousarray(chosen, np.int32),
            "resets": np.ascontiguousarray(chunk.resets.numpy(), bool)[None],
        }
        length = 1 + max(len(variant.code.memories) for variant in variants)
        self.arrays["addresses"] = addresses = np.zeros((replicas, len(variants), length), np.int64)
        for number, variant in enumerate(variants):
            own = self._own_arrays(variant, known)
            self.arrays |= {(number, name): array for name, array in own.items()}
            addresses[:, number, 0] = variant.function.address
            for place, name in enumerate(variant.code.memories, 1):
                addresses[:, number, place] = self._address((number, name) if name in own else name)

        self.orders = orders = np.zeros(replicas, ORDERS)
        for name in "variants", "addresses", "resets", "draws":
            orders[name] = self._address(name)
        orders["state"], orders["state_bytes"] = self._address(ACTIVITY), 4 * memory.state_floats
        orders["start"], orders["last"], orders["row_length"] = chunk.start, chunk.steps, length
        orders["width"], orders["normal"] = width, not network.rule.uniform_noise
        if request.noise and width:
            orders["fill"], orders["key"] = filler().address, [noise.key for noise in request.noise]

    def run(self) -> Traces:
        self.load()
        loop, first = driver(), self.orders.ctypes.data
        self.network.ensemble.on_threads(lambda row: loop(first + row * ORDERS.itemsize))
        self.store()
        return {k: torch.from_numpy(v).to(self._examples[k].dtype) for k, v in self.traces.items()}

    def load(self) -> None:
        network, request = self.network, self.request
        self.memory.settle()  # An interrupted run may have left changes waiting.
        self.memory.weights.load(named("weight", network.weights) | named("rate", network.rates))
        self._activity.load(named("state", request.state) | named("alive", request.alive))

    def store(self) -> None:
        self._activity.store(named("state", self.request.state))
        if self.request.learning and self.request.plastic:
            self.memory.settle()
            self.memory.weights.store(named("weight", self.network.weights))

    def _own_arrays(self, variant: Variant, known: dict[Formula, Any]) -> dict[Any, np.ndarray]:
        arrays = dict(variant.tables)
        for array, tensor in variant.traced.borrowed.items():
            layout = self.memory.packing.layout(array.shape)
            arrays[array] = packed(tensor.detach().float().numpy(), layout)
        for array, formula in variant.traced.times.items():
            arrays[array] = np.array(evaluate(formula, known)[None], np.float32)
        return arrays

    def _address(self, name: object) -> np.ndarray:
        """For each replica, or one for all."""
        array = self.arrays[name]
        addresses: np.ndarray = array.ctypes.data + array.strides[0] * np.arange(len(array))
        return addresses
