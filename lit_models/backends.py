"""The two ways to run a learner through a chunk: its PyTorch definition, or its kernel."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk, Trials
from datamodules.primitives.noise import Noise
from lit_models.rule import Activity, Moment, Traces
from lit_models.silencing import living_synapses

if TYPE_CHECKING:
    from lit_models.learner import Learner

_NOISE_BLOCK = 2**20  # Draws made at once for the PyTorch path.


@dataclass
class Request:
    """Timesteps of `Learner.run` in which the same neurons are silent."""

    chunk: Chunk
    state: Activity
    learning: bool
    record: Collection[str]
    noise: list[Noise] | None
    alive: dict[str, Tensor]
    plastic: bool
    """False where an inactivation has stopped the learning."""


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


def run_in_torch(learner: "Learner", request: Request) -> Traces:
    before = dict(request.state)
    weights, living = learner.weights, living_synapses(learner.blueprint, request.alive)
    traces: dict[str, list[Tensor]] = defaultdict(list)
    for now, reset in zip(moments(learner, request), request.chunk.resets.tolist(), strict=True):
        if reset:
            before = learner.resting_state()
        activity = learner.respond(now, before)
        activity |= {name: now.silence(name, activity[name]) for name in now.alive}
        recorded = {name: activity[name] for name in request.record if name in activity}
        for name, value in (learner.measure(now, activity) | recorded).items():
            traces[name].append(value)
        if request.learning and request.plastic:
            for name, change in learner.plasticity(now, activity).items():
                add_change(weights, name, change, living.get(name))
        before = {name: activity[name] for name in before}
    for name, value in before.items():
        request.state[name].copy_(value)
    return {name: torch.stack(values, dim=1) for name, values in traces.items()}


def add_change(
    weights: dict[str, Tensor], name: str, change: Tensor, living: Tensor | None = None
) -> None:
    weight, residue = weights[name], weights.get(f"{name}_residue")
    if residue is None:
        weight.add_(change if living is None else change * living)
        return
    change = change + residue  # Kahan's sum.
    after = weight + (change if living is None else change * living)
    left = change - (after - weight)
    residue.copy_(left if living is None else left.where(living > 0, residue))
    weight.copy_(after)


def moments(learner: "Learner", request: Request) -> Iterator[Moment]:
    chunk, network, sizes = request.chunk, learner.blueprint, learner.blueprint.noisy
    replicas, width = len(learner.ensemble.local), sum(sizes.values())
    block = max(1, min(1_000, _NOISE_BLOCK // max(1, replicas * width)))
    draw = Noise.uniform if learner.uniform_noise else Noise.normal
    for first in range(0, chunk.steps, block):
        part = chunk.part(first, first + block)
        if request.noise is None:
            draws = np.zeros((part.steps, replicas, width), np.float32)
        else:
            draws = np.stack([draw(n, part.start, part.steps, width) for n in request.noise], 1)
        noise = _aligned(torch.from_numpy(draws).to(learner.device, non_blocking=True))
        edges = pairwise(accumulate(sizes.values(), initial=0))
        by_population = [noise[..., low:high].unbind() for low, high in edges]
        stimuli = _for_each_replica(part.stimulus, replicas)
        targets = {k: _for_each_replica(part.targets[k], replicas) for k in network.targets}
        gates = _gate(part, replicas).unbind(1)
        for step in range(part.steps):
            yield Moment(
                stimuli[step],
                gates[step],
                {name: rows[step] for name, rows in zip(sizes, by_population, strict=True)},
                request.learning,
                {name: rows[step] for name, rows in targets.items()},
                request.alive,
                part.start + step,
                int(part.trials.step[step]) if part.trials else 0,
                bool(part.trials and part.trials.last[step]),
            )


def run_in_kernel(learner: "Learner", request: Request) -> Traces:
    chunk, network = request.chunk, learner.blueprint
    weights, state, alive = map(_arrays, (learner.weights, request.state, request.alive))
    living = _arrays(living_synapses(network, request.alive)) if request.learning else {}
    stimulus = np.ascontiguousarray(chunk.stimulus.numpy(), np.float32)
    targets = {k: np.ascontiguousarray(chunk.targets[k], np.float32) for k in network.targets}
    gates = _gate(chunk, len(learner.ensemble.local)).numpy()

    def run_replica(row: int) -> dict[str, np.ndarray]:
        # Where plasticity is stopped, the kernel learns at rate zero, and on a copy.
        own = {k: w[row] if request.plastic else w[row].copy() for k, w in weights.items()}
        kept = {name: own[name].copy() for name in living}
        job = Job(
            weights=own,
            state={name: values[row] for name, values in state.items()},
            rates={k: float(learner.get_buffer(k)[row]) * request.plastic for k in learner.rates},
            start=chunk.start,
            stimulus=stimulus,
            resets=np.ascontiguousarray(chunk.resets.numpy()),
            gate=np.ascontiguousarray(gates[row]),
            learning=request.learning,
            record=request.record,
            noise=None if request.noise is None else request.noise[row],
            targets=targets,
            trials=chunk.trials,
            plastic=request.plastic,
            alive={
                name: alive[name][row] if name in alive else np.ones(size, np.float32)
                for name, size in network.populations.items()
            },
        )
        traces = learner.run_kernel(job)
        for name, values in kept.items():
            np.copyto(own[name], values, where=living[name][row] == 0)
        return traces

    results = learner.ensemble.on_threads(run_replica)
    return {name: torch.from_numpy(np.stack([r[name] for r in results])) for name in results[0]}


def _arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}


def _for_each_replica(series: Tensor, replicas: int) -> tuple[Tensor, ...]:
    return _aligned(series).unsqueeze(1).expand(-1, replicas, -1).unbind()


def _aligned(series: Tensor) -> Tensor:
    """Start each row on a cache line. BLAS rounds by address, which chunk size must not move."""
    width = series.shape[-1]
    rows = series.new_empty(*series.shape[:-1], width + -width % 16)[..., :width]
    return rows.copy_(series)


def _gate(chunk: Chunk, replicas: int) -> Tensor:
    gate = chunk.stimulus.new_ones(1, chunk.steps, 1) if chunk.gate is None else chunk.gate
    return gate.expand(replicas, -1, -1)
