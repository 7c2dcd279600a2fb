"""Tracing a learner's timestep, and compiling it for the timesteps that go the same way."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.primitives.native import Native, compile_native
from lit_models.compiler.clock import Formula, Guards, clocks
from lit_models.compiler.emit import NOISE, Code, Home, emit
from lit_models.compiler.graph import Addition, Effects, Node, View, constant, node
from lit_models.compiler.layout import Layout, Packing, allocate
from lit_models.compiler.listing import listing
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.schedule import Schedule, schedule
from lit_models.compiler.tracer import Tracer
from lit_models.engine.definition import timestep
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.silencing import living_synapses
from lit_models.engine.working_memory import WorkingMemory, named
from lit_models.rule import Moment


@dataclass
class Traced:
    effects: Effects
    outputs: dict[str, Tensor]
    """An example of each trace."""
    borrowed: dict[Node, Tensor]
    times: dict[Node, Formula]

    def computes_the_same(self, other: "Traced") -> bool:
        ours, theirs = ([x.data_ptr() for x in t.borrowed.values()] for t in (self, other))
        return (self.effects, self.times, ours) == (other.effects, other.times, theirs)


@dataclass(eq=False)
class Variant:
    """Its memories are named by strings, but for the tensors and formulas that it holds itself."""

    traced: Traced
    plan: Schedule
    code: Code
    function: Native
    tables: dict[Node, np.ndarray]

    def __str__(self) -> str:
        return f"{listing(self.plan)}\n\n{self.code.text}"


def counters(request: Request) -> dict[str, np.ndarray]:
    """The clock of each timestep, by the names in a `Moment`."""
    chunk = request.chunk
    zeros = np.broadcast_to(np.int64(0), chunk.steps)
    return {
        "timestep": np.arange(chunk.start, chunk.stop),
        "trial_step": chunk.trials.step.astype(np.int64) if chunk.trials else zeros,
        "trial_ends": chunk.trials.last.astype(np.int64) if chunk.trials else zeros,
    }


def compile_variant(traced: Traced, memory: WorkingMemory) -> Variant:
    outputs, state, additions = traced.effects
    effects = tuple(outputs.items()), tuple(state.items()), tuple(additions)
    homes, own = tuple(memory.homes.items()), (frozenset(traced.borrowed), frozenset(traced.times))
    return Variant(traced, *_generate(effects, homes, *own, memory.packing))


@lru_cache(maxsize=64)  # A search or an audit builds the same network again and again.
def _generate(
    effects: tuple,
    places: tuple[tuple[str, Home], ...],
    borrowed: frozenset[Node],
    times: frozenset[Node],
    packing: Packing,
) -> tuple[Schedule, Code, Native, dict[Node, np.ndarray]]:
    homes, tables = dict(places), {}

    def lasting(array: Node) -> bool:
        return array in borrowed or array.detail.startswith(("weight.", "rate.", "alive."))

    def home(array: Node) -> Home:
        layout = packing.layout(array.shape)
        if array.op == "table":
            tables[array] = packed(np.frombuffer(array.detail, np.float32), layout)
        if array in tables or array in borrowed:
            return Home(array, layout)
        if array.detail == NOISE:
            return Home(NOISE, layout)
        row = Home(array if array in times else array.detail, Layout.plain(array.shape), 0, True)
        return homes.get(array.detail, row)

    plan = schedule(Effects(dict(effects[0]), dict(effects[1]), effects[2]), packing, lasting)
    code = emit(plan, home, packing)
    return plan, code, compile_native(code.text), tables


def packed(values: np.ndarray, layout: Layout) -> np.ndarray:
    memory = allocate(1, layout.size)
    layout.array(memory)[0] = values.reshape(layout.shape)
    return memory


def trace(network: Network, request: Request, gate: float | None, guards: Guards) -> Traced:
    """Of a trial with one replica. `guards` is filled in, also where the rule is refused."""
    tracer = Tracer()
    held, chunk, declared = tracer.held, request.chunk, network.blueprint
    gates, draws = request.gate[:, 0].clone(), torch.ones(1, sum(declared.noisy.values()))
    given = {"stimulus": chunk.stimulus, "gate": gates, NOISE: draws}
    given |= named("target", chunk.targets) | named("alive", request.alive)
    given |= named("rate", network.rates)
    for name, tensor in given.items():
        held.add_input(tensor, name)
    if gate is not None:
        held.define(gates, None)
    weights = {name: held.add_input(w, f"weight.{name}") for name, w in network.weights.items()}
    state = {k: held.add_input(v, f"state.{k}", writable=True) for k, v in request.state.items()}

    time: dict[str, Any] = clocks({k: int(v[0]) for k, v in counters(request).items()}, guards)
    noise = dict(zip(declared.noisy, draws.split([*declared.noisy.values()], 1), strict=False))
    now = Moment(
        chunk.stimulus,
        gates,
        noise,
        request.learning,
        chunk.targets,
        request.alive,
        **time,
        check_population=network.check_population,
    )
    with tracer.tracing():
        outcome = timestep(network, now, dict(request.state), request.record, request.plastic)
        living = living_synapses(declared, request.alive)
        changes = {k: torch.zeros_like(network.weights[k]) + v for k, v in outcome.changes.items()}

    def read(tensor: Tensor, like: Tensor) -> View:
        return held.read(tensor.expand_as(like).squeeze())

    for name, values in outcome.traces.items():
        if values.shape[:1] != (1,):
            raise Uncompilable(f'"{name}" has no replica axis', "Give it one, as its first")
    effects = Effects(
        outputs={
            node("input", values.squeeze().shape, detail=f"trace.{name}"): read(values, values)
            for name, values in outcome.traces.items()
            if values.numel()
        },
        state={state[k]: read(v, request.state[k]) for k, v in outcome.state.items() if v.numel()},
        additions=[
            Addition(
                weights[name],
                read(change, network.weights[name]),
                read(living[name], change) if name in living else constant(1),
                weights.get(f"{name}_residue"),
            )
            for name, change in changes.items()
            if change.numel()
        ],
    )
    return Traced(effects, outcome.traces, held.borrowed, tracer.times)
