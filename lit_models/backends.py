"""The two ways to run a learner through a chunk: its PyTorch definition, or its kernel."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.primitives.noise import Noise
from lit_models.rule import Activity, Moment, Traces

if TYPE_CHECKING:
    from lit_models.learner import Learner

_NOISE_BLOCK = 2**20  # Draws made at once for the PyTorch path.


@dataclass
class Request:
    """One call of `Learner.run`."""

    chunk: Chunk
    state: Activity
    learning: bool
    record: Collection[str]
    noise: list[Noise] | None


@dataclass
class Job:
    """One replica's part of a request, as arrays. A kernel changes weights and state in place."""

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


def run_in_torch(learner: "Learner", request: Request) -> Traces:
    before = dict(request.state)
    weights = learner.weights
    traces: dict[str, list[Tensor]] = defaultdict(list)
    for now, reset in zip(moments(learner, request), request.chunk.resets.tolist(), strict=True):
        if reset:
            before = learner.resting_state()
        activity = learner.respond(now, before)
        recorded = {name: activity[name] for name in request.record if name in activity}
        for name, value in (learner.measure(now, activity) | recorded).items():
            traces[name].append(value)
        if request.learning:
            for name, change in learner.plasticity(now, activity).items():
                weights[name].add_(change)
        before = {name: activity[name] for name in before}
    for name, value in before.items():
        request.state[name].copy_(value)
    return {name: torch.stack(values, dim=1) for name, values in traces.items()}


def moments(learner: "Learner", request: Request) -> Iterator[Moment]:
    chunk, sizes = request.chunk, learner.blueprint.noisy
    replicas, width = len(learner.ensemble.local), sum(sizes.values())
    block = max(1, min(1_000, _NOISE_BLOCK // max(1, replicas * width)))
    for first in range(0, chunk.steps, block):
        part = chunk.part(first, first + block)
        if request.noise is None:
            draws = np.zeros((part.steps, replicas, width), np.float32)
        else:
            draws = np.stack([n.normal(part.start, part.steps, width) for n in request.noise], 1)
        noise = torch.from_numpy(draws).to(learner.device, non_blocking=True)
        by_population = [rows.unbind() for rows in noise.split(list(sizes.values()), dim=2)]
        stimuli = part.stimulus.unsqueeze(1).expand(-1, replicas, -1).unbind()
        gates = _gate(part, replicas).unbind(1)
        for stimulus, gate, *rows in zip(stimuli, gates, *by_population, strict=True):
            yield Moment(stimulus, gate, dict(zip(sizes, rows, strict=True)), request.learning)


def run_in_kernel(learner: "Learner", request: Request) -> Traces:
    chunk = request.chunk
    weights = {name: weight.detach().numpy() for name, weight in learner.weights.items()}
    state = {name: value.numpy() for name, value in request.state.items()}
    stimulus = np.ascontiguousarray(chunk.stimulus.numpy(), np.float32)
    gates = _gate(chunk, len(learner.ensemble.local)).numpy()

    def run_replica(row: int) -> dict[str, np.ndarray]:
        job = Job(
            weights={name: values[row] for name, values in weights.items()},
            state={name: values[row] for name, values in state.items()},
            rates={name: float(learner.get_buffer(name)[row]) for name in learner.rates},
            start=chunk.start,
            stimulus=stimulus,
            resets=np.ascontiguousarray(chunk.resets.numpy()),
            gate=np.ascontiguousarray(gates[row]),
            learning=request.learning,
            record=request.record,
            noise=None if request.noise is None else request.noise[row],
        )
        return learner.run_kernel(job)

    results = learner.ensemble.on_threads(run_replica)
    return {name: torch.from_numpy(np.stack([r[name] for r in results])) for name in results[0]}


def _gate(chunk: Chunk, replicas: int) -> Tensor:
    gate = chunk.stimulus.new_ones(1, chunk.steps, 1) if chunk.gate is None else chunk.gate
    return gate.expand(replicas, -1, -1)
