"""Running a hand-written kernel, for the learners that go through time in batches."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Probe, Trials
from impression_native.noise import Noise
from lit_models.engine.network import Network
from lit_models.engine.probes import with_probes
from lit_models.engine.request import Request
from lit_models.engine.silencing import living_synapses
from lit_models.rule import Traces


@dataclass
class Job:
    """One replica's part of a request, as arrays. A kernel changes weights and state in place.

    A kernel must keep silenced neurons at zero. What it does to their weights is undone afterwards.
    """

    weights: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    rates: dict[str, float]
    start: int
    stimulus: np.ndarray
    resets: np.ndarray
    gate: np.ndarray
    learning: bool
    record: Collection[str]
    noise: Noise | None
    targets: dict[str, np.ndarray]
    trials: Trials | None
    alive: dict[str, np.ndarray]
    """For every population."""
    plastic: bool = True
    """If not, the rates are zero and the weights are a copy."""

    def room_to_record(self, sizes: dict[str, int]) -> np.ndarray:
        """[timesteps, this activity side by side]. It has no rows if none of it is asked for."""
        rows = len(self.stimulus) if sizes.keys() & set(self.record) else 0
        return np.empty((rows, sum(sizes.values())), np.float32)

    def recorded(self, sizes: dict[str, int], room: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(sizes, np.hsplit(room, np.cumsum([*sizes.values()])), strict=False)
        return {name: values for name, values in parts if name in self.record}


def run_in_kernel(network: Network, request: Request) -> Traces:
    chunk, declared = request.chunk, network.blueprint
    weights, state, alive = map(_arrays, (network.weights, request.state, request.alive))
    living = _arrays(living_synapses(declared, request.alive)) if request.learning else {}
    gates = request.gate.expand(len(network.ensemble.local), -1, -1).numpy()

    def run_replica(row: int) -> dict[str, np.ndarray]:
        # Where plasticity is stopped, the kernel learns at rate zero, and on a copy.
        own = {k: w[row] if request.plastic else w[row].copy() for k, w in weights.items()}
        kept = {name: own[name].copy() for name in living}
        seen = chunk.own[row] if chunk.own else chunk
        job = Job(
            weights=own,
            state={name: values[row] for name, values in state.items()},
            rates={k: float(v[row]) * request.plastic for k, v in network.rates.items()},
            start=chunk.start,
            stimulus=np.ascontiguousarray(seen.stimulus.numpy(), np.float32),
            resets=np.ascontiguousarray(chunk.resets.numpy()),
            gate=np.ascontiguousarray(gates[row]),
            learning=request.learning,
            record=[x.name if isinstance(x, Probe) else x for x in request.record],
            noise=None if request.noise is None else request.noise[row],
            targets={
                k: np.ascontiguousarray(seen.targets[k], np.float32) for k in declared.targets
            },
            trials=chunk.trials,
            plastic=request.plastic,
            alive={
                name: alive[name][row] if name in alive else np.ones(size, np.float32)
                for name, size in declared.populations.items()
            },
        )
        traces = network.framework.hook("run_kernel")(job)
        for name, values in kept.items():
            np.copyto(own[name], values, where=living[name][row] == 0)
        return traces

    results = network.ensemble.on_threads(run_replica)
    traces = {name: torch.from_numpy(np.stack([r[name] for r in results])) for name in results[0]}
    return with_probes(network, traces, request.record, chunk.start)


def _arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}
