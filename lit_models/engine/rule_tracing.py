"""Traces one timestep of a rule, and gives it in the compiler's intermediate form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_models.compiler.ir.buffers import Buffer, DType, Role
from lit_models.compiler.ir.formulas import Node, View, apply, cast, constant, load
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import Assign, Statement, Timestep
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
from lit_models.rule import Moment


@dataclass
class Traced:
    timestep: Timestep
    outputs: dict[Buffer, Tensor]
    """An example of each measure, and of all else that is recorded."""
    tensors: dict[Buffer, str | Tensor]
    """The tensors that the rule keeps. One that has a name is looked up anew for each chunk."""
    numbers: dict[Buffer, Formula]

    def computes_the_same(self, other: "Traced") -> bool:
        ours, theirs = (
            [x if isinstance(x, str) else x.data_ptr() for x in traced.tensors.values()]
            for traced in (self, other)
        )
        return (self.timestep, self.numbers, ours) == (other.timestep, other.numbers, theirs)


def counters(request: Request) -> dict[str, np.ndarray]:
    """The clock of each timestep, by the names in a `Moment`."""
    chunk = request.chunk
    zeros = np.broadcast_to(np.int64(0), chunk.steps)
    return {
        "timestep": np.arange(chunk.start, chunk.stop),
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
    _add_inputs(held, Role.RATE, network.rates)
    weights = _add_inputs(held, Role.WEIGHT, network.weights)
    state = _add_inputs(held, Role.STATE, request.state)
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

    def assignments() -> Iterator[Assign]:
        for buffer, example in outputs.items():
            if example.numel():
                yield Assign((load(buffer),), (cast(read(example, example), buffer.dtype),))
        for name, change in changes.items():
            if change.numel():
                alive = read(living[name], change) if name in living else constant(1)
                residue = weights.get(declared.residues.get(name, ""))
                yield _addition(weights[name], read(change, network.weights[name]), alive, residue)
        for name, value in outcome.state.items():
            if value.numel():
                yield Assign((state[name],), (read(value, request.state[name]),))

    outputs = {_output(name, example): example for name, example in outcome.traces.items()}
    statements: tuple[Statement, ...] = (*assignments(), *dict.fromkeys(held.checks.statements))
    tensors = {buffer: values.name_of(x) or x for buffer, x in held.borrowed.items()}
    return Traced(Timestep(statements, packing), outputs, tensors, tracer.calls.numbers)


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
        for name, steps in counters(request).items()
    }
    return Moment(
        chunk.stimulus,
        gates,
        dict(zip(sizes, draws.split([*sizes.values()], 1), strict=False)),
        request.learning,
        chunk.targets,
        request.alive,
        **clock,
        check_population=network.check_population,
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
