"""Traces one timestep of a rule, and gives it in the compiler's intermediate form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Probe
from lit_models.compiler.ir.buffers import Buffer, DType, Role
from lit_models.compiler.ir.events import Log, Pattern, varies
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, load
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import Assign, Push, Record, Statement, Timestep
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.compiler.trace.storage import Storages
from lit_models.compiler.trace.symbols import Formula, Guarding, Guards
from lit_models.compiler.trace.tracer import Tracer
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.rule_code import current_line
from lit_models.engine.silencing import living_synapses
from lit_models.engine.torch_backend import timestep
from lit_models.engine.working_memory import outside_rings, rings_of
from lit_models.rule import Moment

FEEDBACK, WORLD_NOISE = "feedback", "world_noise"
"""The names of two inputs that have a row for each timestep."""


@dataclass
class Traced:
    timestep: Timestep
    outputs: dict[Buffer, Tensor]
    """An example of each measure, and of all else that is recorded."""
    tensors: dict[Buffer, str | Tensor]
    """The tensors that the rule keeps. One that has a name is looked up anew for each chunk."""
    numbers: dict[Buffer, Formula]
    logs: dict[Probe, tuple[Log, torch.Size]]
    """For each probe that is due, its log and the shape of a replica's values."""

    def computes_the_same(self, other: "Traced") -> bool:
        ours, theirs = (
            [x if isinstance(x, str) else x.data_ptr() for x in traced.tensors.values()]
            for traced in (self, other)
        )
        return (self.timestep, self.numbers, ours) == (other.timestep, other.numbers, theirs)


def counters(network: Network, request: Request) -> dict[str, np.ndarray]:
    """The clock of each timestep, by the names in a `Moment`."""
    chunk = request.chunk
    zeros = np.broadcast_to(np.int64(0), chunk.steps)
    timesteps = np.arange(chunk.start, chunk.stop)
    return {
        "timestep": timesteps,
        "training_timestep": timesteps if chunk.split == "train" else zeros + network.clock,
        "trial_step": chunk.trials.step.astype(np.int64) if chunk.trials else zeros,
        "trial_ends": chunk.trials.last.astype(np.int64) if chunk.trials else zeros,
    }


def trace(
    network: Network,
    request: Request,
    values: PythonValues,
    packing: Packing,
    gate: float | None,
    guards: Guards,
    symbolic: bool = True,
) -> Traced:
    """Trace an example with one replica. `guards` is filled in, also where the rule is refused."""
    tracer, guarding, declared = Tracer(current_line), Guarding(guards), network.blueprint
    held = tracer.held
    now = _moment(network, request, held, guarding, gate)
    if "trial_ends" in values.names:  # A true bool, as in PyTorch, which costs a second trace.
        now = replace(now, trial_ends=bool(now.trial_ends))
    _add_inputs(held, Role.RATE, network.rates)
    weights = _add_inputs(held, Role.WEIGHT, network.weights)
    plain = {name: request.state[name] for name in outside_rings(declared, request.state)}
    state, rings = _add_inputs(held, Role.STATE, plain), rings_of(declared)
    patterns = tuple(_add_patterns(network, held, weights, state))
    now.histories = histories = {}
    for name, ring in rings.items():
        held.add_buffer(slots := request.state[name].repeat(ring.values.shape[0], 1), ring.values)
        histories[name] = slots[None, : declared.depths[name]]
    try:
        with values.stand_ins(guarding, symbolic), tracer.tracing():
            outcome = timestep(network, now, dict(request.state), request.record, request.plastic)
            living = living_synapses(declared, request.alive)
            changes = {
                k: torch.zeros_like(network.weights[k]) + v for k, v in outcome.changes.items()
            }
    finally:
        guarding.end()

    def read(tensor: Tensor, like: Tensor) -> View:
        return held.read(tensor.expand_as(like).squeeze())

    def effects() -> Iterator[Statement]:
        for probe, (log, _) in logs.items():
            sample = outcome.traces[probe]
            yield Record(log, read(sample, sample), tuple(sample.squeeze().shape))
        for name, ring in rings.items():
            yield Push(ring, read(outcome.state[name], request.state[name]))
        for buffer, example in outputs.items():
            if example.numel():
                yield Assign((load(buffer),), (cast(read(example, example), buffer.dtype),))
        for name, change in changes.items():
            if change.numel():
                alive = read(living[name], change) if name in living else constant(1)
                residue = weights.get(declared.residues.get(name, ""))
                yield _addition(weights[name], read(change, network.weights[name]), alive, residue)
            if name in declared.synapses:
                yield Assign((varies(name),), (constant(1),))
        for name, value in outcome.state.items():
            if name in state and value.numel():
                yield Assign((state[name],), (read(value, request.state[name]),))

    traces = outcome.traces.items()
    outputs = {_output(k, example): example for k, example in traces if not isinstance(k, Probe)}
    logs = {
        k: (_log(k, list(request.record).index(k), example), example.shape[1:])
        for k, example in traces
        if isinstance(k, Probe) and example.numel()
    }
    statements = (*effects(), *dict.fromkeys(held.checks.statements))
    tensors = {buffer: values.name_of(x) or x for buffer, x in held.borrowed.items()}
    traced = Timestep(statements, packing, patterns=patterns)
    return Traced(traced, outputs, tensors, tracer.calls.numbers, logs)


def _add_patterns(
    network: Network, held: Storages, weights: Mapping[str, Node], state: Mapping[str, Node]
) -> Iterator[Pattern]:
    """Say which tensors list the synapses, so that the compiler knows `drive` when it sees it."""
    for name, group in network.blueprint.synapses.items():
        wiring, on = network.wirings[name], network.blueprint.synaptic_state
        arrays = weights[name], *(state[k] for k, other in on.items() if other is group)
        pattern = Pattern(
            name, len(group), group.targets, group.sources, wiring.lags, wiring.is_sorted, arrays
        )
        tables = zip(("target", "source", "lag"), group.indices(torch.device("cpu")), strict=True)
        for kind, indices in tables:
            if indices is not None and len(group):
                held.add_buffer(indices, pattern.table(kind))
        yield pattern


def _log(probe: Probe, number: int, example: Tensor) -> Log:
    shape, name = tuple(example.squeeze().shape), f"{number}.{probe.name}"
    if probe.every is None and shape:
        return Log.of_events(name, *shape)
    return Log.of_samples(name, shape)


def _add_inputs(held: Storages, role: Role, tensors: Mapping[str, Tensor]) -> dict[str, Node]:
    return {name: held.add_input(tensor, role, name) for name, tensor in tensors.items()}


def _moment(
    network: Network, request: Request, held: Storages, guarding: Guarding, gate: float | None
) -> Moment:
    """A gate that is open or closed is a constant, so that the pathways it mutes are dropped."""
    chunk, sizes = request.chunk, network.blueprint.noisy
    gates, draws = request.gate[:, 0].clone(), torch.ones(1, sum(sizes.values()))
    for role, tensor in (Role.STIMULUS, chunk.stimulus), (Role.GATE, gates), (Role.NOISE, draws):
        held.add_input(tensor, role, "")
    _add_inputs(held, Role.TARGET, chunk.targets)
    _add_inputs(held, Role.ALIVE, request.alive)
    if gate is not None:
        held.define(gates, None)
    clock: dict[str, Any] = {
        name: guarding.symbol(name, int(steps[0]), is_clocked=True)
        for name, steps in counters(network, request).items()
    }
    training_timestep = clock.pop("training_timestep")
    held.add_input(outcomes := chunk.outcomes().clone(), Role.STIMULUS, FEEDBACK)
    world = None
    if chunk.closed_loop and (loop := network.loop):
        world_draws = loop.draws(network.seed, range(1), chunk)[:, 0].clone()
        held.add_input(world_draws, Role.STIMULUS, WORLD_NOISE)
        world = loop.moments(world_draws, clock["timestep"], training_timestep)
    return Moment(
        chunk.stimulus,
        gates,
        dict(zip(sizes, draws.split([*sizes.values()], 1), strict=False)),
        request.learning,
        chunk.targets,
        request.alive,
        **clock,
        check_population=network.check_population,
        reward=outcomes[:, :1],
        ended=outcomes[:, 1:],
        world=world,
    )


def _output(name: str, example: Tensor) -> Buffer:
    if example.shape[:1] != (1,):
        raise Uncompilable(f'"{name}" has no replica axis', "Give it one, as its first")
    dtype = DType.FLOAT32 if example.is_floating_point() else DType.INT64
    return Buffer(Role.OUTPUT, name, tuple(example.squeeze().shape), dtype)


def _addition(weight: Node, change: View, alive: View, residue: Node | None) -> Assign:
    """Add a change to a weight, as `add_change` does."""
    total = apply("add", change, residue.whole) if residue else change
    after = apply("add", weight.whole, apply("mul", total, alive))
    if not residue:
        return Assign((weight,), (after,), change)
    left = apply("sub", total, apply("sub", after, weight.whole))
    kept = apply("where", cast(alive, DType.BOOL), left, residue.whole)
    return Assign((weight, residue), (after, kept), change)
