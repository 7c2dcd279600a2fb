"""Runs a rule as it is written, in PyTorch and on any device."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Probe
from impression_native.noise import Noise
from lit_models.engine.network import Network
from lit_models.engine.probes import sampled
from lit_models.engine.request import Request
from lit_models.engine.silencing import living_synapses
from lit_models.engine.ties import FirstWins
from lit_models.rule import Activity, Changes, Moment, Traces

_NOISE_BLOCK = 2**20  # Draws made at once.


class Stepped(NamedTuple):
    state: Activity
    traces: Traces
    changes: Changes


def timestep(
    network: Network, now: Moment, before: Activity, record: Collection[str | Probe], plastic: bool
) -> Stepped:
    """Run one timestep: respond, measure, then plasticity. The compiler traces this too."""
    activity = network.respond(now, before)
    activity |= {name: now.silence(name, activity[name]) for name in now.alive}
    measures, populations = network.measure(now, activity), network.blueprint.populations
    known: Traces = network.weights | activity
    wanted = (name for name in record if name in populations or name not in measures)
    recorded: Traces = {name: known[name] for name in wanted if name in known}
    for probe in (probe for probe in record if isinstance(probe, Probe)):
        if probe.every in (None, 1) or now.timestep % probe.every == 0:
            is_measure = probe.name in measures and probe.name not in populations
            if (values := (measures if is_measure else known).get(probe.name)) is not None:
                recorded[probe] = sampled(values, probe)
    # Copies, since any of these may be a view of a weight that is about to change.
    traces = {k: v.clone() for k, v in (measures | recorded).items()}
    changes = network.rule.plasticity(now, activity) if now.learning and plastic else {}
    # State is a snapshot that shares no memory, unless the rule has changed it in place.
    state = {
        name: activity[name] if activity[name] is earlier else _copied(activity[name])
        for name, earlier in before.items()
    }
    return Stepped(state, traces, changes)


def _copied(values: Tensor) -> Tensor:
    return values.to(torch.float32, copy=True, memory_format=torch.contiguous_format)


def run_in_torch(network: Network, request: Request) -> Traces:
    before, resets = dict(request.state), request.chunk.resets.tolist()
    living = living_synapses(network.blueprint, request.alive)
    memories = {weight.untyped_storage().data_ptr() for weight in network.weights.values()}
    ties = FirstWins() if network.may_have_ties else nullcontext()
    traces: dict[str | Probe, dict[int, Tensor]] = defaultdict(dict)
    loop = network.loop if request.chunk.closed_loop else None
    resting = network.resting_state() if loop else {}
    for step, now in enumerate(moments(network, request)):
        if loop:
            before = loop.forgetting(before, resting, resets[step])
        elif resets[step]:
            worlds = {name: before[name] for name in network.loop.names} if network.loop else {}
            before = network.resting_state() | worlds
        with ties:
            before, seen, changes = timestep(network, now, before, request.record, request.plastic)
        for name, value in seen.items():
            is_events = isinstance(name, Probe) and name.every is None
            traces[name][step] = value.cpu().to_sparse() if is_events else value
        # A change that is a view of a weight must not see that weight change.
        changes = {k: x.clone() if _lies_in(x, memories) else x for k, x in changes.items()}
        for name, change in changes.items():
            add_change(network, name, change, living.get(name))
    for name, value in before.items():
        request.state[name].copy_(value)
    return {name: _stacked(name, values, len(resets)) for name, values in traces.items()}


def _lies_in(change: Tensor, memories: set[int]) -> bool:
    is_dense = isinstance(change, Tensor) and change.layout == torch.strided
    return is_dense and change.untyped_storage().data_ptr() in memories


def _stacked(name: str | Probe, values: dict[int, Tensor], steps: int) -> Tensor:
    """A measure is zero in the timesteps that leave it out."""
    if isinstance(name, Probe):
        return torch.stack(list(values.values()), dim=1)
    zero = torch.zeros_like(next(iter(values.values())))
    return torch.stack([values.get(step, zero) for step in range(steps)], dim=1)


def add_change(network: Network, name: str, change: Tensor, living: Tensor | None = None) -> None:
    """Add a change to a weight, wherever `living` is 1."""
    weights = network.weights
    weight, residue = weights[name], weights.get(network.blueprint.residues.get(name, ""))
    if residue is None:
        weight.add_(change if living is None else change * living)
        return
    change = change + residue  # Kahan's sum.
    after = weight + (change if living is None else change * living)
    left = change - (after - weight)
    residue.copy_(left if living is None else left.where(living > 0, residue))
    weight.copy_(after)


def moments(network: Network, request: Request) -> Iterator[Moment]:
    chunk, declared, sizes = request.chunk, network.blueprint, network.blueprint.noisy
    replicas, width = len(network.ensemble.local), sum(sizes.values())
    block = max(1, min(1_000, _NOISE_BLOCK // max(1, replicas * width)))
    draw = Noise.uniform if network.rule.uniform_noise else Noise.normal
    gate = request.gate.expand(replicas, -1, -1)
    for first in range(0, chunk.steps, block):
        part = chunk.part(first, first + block)
        if request.noise is None:
            draws = np.zeros((part.steps, replicas, width), np.float32)
        else:
            draws = np.stack([draw(n, part.start, part.steps, width) for n in request.noise], 1)
        noise = _aligned(torch.from_numpy(draws).to(network.rule.device))
        edges = pairwise(accumulate(sizes.values(), initial=0))
        by_population = [noise[..., low:high].unbind() for low, high in edges]
        stimuli = _for_each_replica(part.by_replica(), replicas)
        targets = {k: _for_each_replica(part.by_replica(k), replicas) for k in declared.targets}
        gates = gate[:, first : first + block].unbind(1)
        rewards, ended = (_for_each_replica(x[None], replicas) for x in part.outcomes().split(1, 1))
        loop = network.loop if chunk.closed_loop else None
        if loop:
            world_draws = loop.draws(network.seed, network.ensemble.local, part).to(gate.device)
        for step in range(part.steps):
            clock = part.start + step
            training_clock = clock if chunk.split == "train" else network.clock
            yield Moment(
                stimuli[step],
                gates[step],
                {name: rows[step] for name, rows in zip(sizes, by_population, strict=True)},
                request.learning,
                {name: rows[step] for name, rows in targets.items()},
                request.alive,
                clock,
                int(part.trials.step[step]) if part.trials else 0,
                bool(part.trials and part.trials.last[step]),
                network.check_population,
                reward=rewards[step],
                ended=ended[step],
                world=loop.moments(world_draws[:, step], clock, training_clock) if loop else None,
            )


def _for_each_replica(series: Tensor, replicas: int) -> tuple[Tensor, ...]:
    return _aligned(series.transpose(0, 1)).expand(-1, replicas, -1).unbind()


def _aligned(series: Tensor) -> Tensor:
    """Start each row on a cache line. BLAS rounds by address, which chunk size must not move."""
    width = series.shape[-1]
    rows = series.new_empty(*series.shape[:-1], width + -width % 16)[..., :width]
    return rows.copy_(series)
