"""Hands a chunk and its compiled timesteps to the native loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from datamodules.errors import InputError
from impression_native.noise import filler
from lit_models.compiler.ir.buffers import Buffer, Role
from lit_models.compiler.ir.statements import FAILURE, walk, writes
from lit_models.compiler.render import SCRATCH
from lit_models.compiler.runtime.driver import ORDERS, noise_bytes
from lit_models.compiler.runtime.executable import Executable
from lit_models.compiler.runtime.memory import Region, allocate
from lit_models.compiler.runtime.team import barrier
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.compiler.trace.storage import whole_of
from lit_models.compiler.trace.symbols import Formula, evaluate
from lit_models.engine.logs import Logs
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.rule_tracing import FEEDBACK, Traced
from lit_models.engine.working_memory import ACTIVITY, WEIGHTS, WorkingMemory, buffer_for, paired
from lit_models.rule import Traces


class TimestepError(InputError, IndexError):
    """A compiled timestep has met what PyTorch raises an error for, such as a bad index."""


@dataclass(eq=False)
class Variant:
    """The compiled form of the timesteps that go one way through a rule."""

    traced: Traced
    executable: Executable
    checks: int = 0
    """How often it has been compared with the rule on the run's own numbers."""

    def __str__(self) -> str:
        return str(self.executable)

    @cached_property
    def changed_weights(self) -> set[str]:
        written = (x for s in walk(self.traced.timestep.statements) for x in writes(s))
        return {x.detail.name for x in written if x.detail.role is Role.WEIGHT}


class Schedule(NamedTuple):
    variants: list[Variant]
    chosen: np.ndarray
    """[replicas or 1, timesteps]: the place of each timestep's variant."""
    guards: list[Formula]
    """The formulas on which that choice rests."""

    def part(self, first: int, last: int) -> "Schedule":
        return self._replace(chosen=self.chosen[:, first:last])


class Launch:
    """It holds every array whose address the native code has."""

    def __init__(
        self,
        network: Network,
        request: Request,
        memory: WorkingMemory,
        values: PythonValues,
        schedule: Schedule,
        known: dict[Formula, Any],
    ) -> None:
        self.network, self.request, self.memory, self._values = network, request, memory, values
        chunk, replicas = request.chunk, memory.replicas
        self._activity = memory.activity[request.learning]
        width = sum(network.blueprint.noisy.values())
        self._shared: dict[str | Buffer, np.ndarray] = {
            WEIGHTS: memory.weights.rows,
            ACTIVITY: self._activity.rows,
        }
        self._resets = np.ascontiguousarray(chunk.resets.numpy(), bool)[None]
        self._draws = allocate(replicas, noise_bytes(width))
        self.traces: dict[str, np.ndarray] = {}
        self._trace_types: dict[str, torch.dtype] = {}
        self._logs = Logs(replicas)
        self._changed_weights: set[str] = set()

        self.orders = orders = np.zeros(replicas, ORDERS)
        orders["resets"], orders["draws"] = _addresses(self._resets), _addresses(self._draws)
        orders["state"], orders["state_bytes"] = _addresses(self._activity.rows), memory.state_bytes
        orders["resting"], orders["start"] = _addresses(memory.resting.rows), chunk.start
        orders["threads"], orders["last_part"] = 1, memory.packing.parts
        if chunk.closed_loop and network.loop:
            orders["running"] = _addresses(self.state_array(network.loop.own("running")))
        if memory.packing.parts > 1:
            orders["barrier"] = barrier().address
        orders["width"], orders["normal"] = width, not network.rule.uniform_noise
        if request.noise and width:
            orders["fill"], orders["key"] = filler().address, [noise.key for noise in request.noise]
        self.follow(schedule, known)

    def follow(self, schedule: Schedule, known: dict[Formula, Any]) -> None:
        """Run these variants from now on. `known` has the clock, and the numbers that change."""
        replicas, codes = self.memory.replicas, [v.executable.code for v in schedule.variants]
        self._shared[SCRATCH] = allocate(replicas, max(code.scratch_bytes for code in codes))
        self._numbers: list[tuple[np.ndarray, Formula]] = []
        """The numbers that Python computes: where each lies, and its formula."""
        self._tensors = list(paired(self.memory.weights, Role.RATE, self.network.rates))
        """The rates and the rule's tensors: where each is copied to, and a view of it."""
        self.failures: list[tuple[np.ndarray, Variant]] = []
        self._own = [self._arrays_for(variant) for variant in schedule.variants]
        length = 1 + max(len(code.addresses) for code in codes)
        self._table = np.zeros((replicas, len(codes), length), np.int64)
        for number, (variant, own) in enumerate(zip(schedule.variants, self._own, strict=True)):
            self._table[:, number, 0] = variant.executable.function.address
            for place, name in enumerate(codes[number].addresses, 1):
                self._table[:, number, place] = _addresses((self._shared | own)[name])
        self._chosen = np.ascontiguousarray(schedule.chosen, np.int32)
        self.orders["variants"] = _addresses(self._chosen)
        self.orders["addresses"], self.orders["row_length"] = _addresses(self._table), length
        self.compute_numbers(known)
        self.copy_tensors()

    def state_array(self, name: str) -> np.ndarray:
        """[replicas, size]: where the native code keeps a state that is a vector."""
        buffer = buffer_for(Role.STATE, name, self.network.blueprint.state[name])
        array = self._activity.arrays[buffer]
        return array if buffer.shape else array[:, None]

    def take_state_of(self, other: "Launch") -> None:
        """Copy the rule's state from a launch that shares this one's memory."""
        stretch = slice(self.memory.state_bytes)
        self._activity.rows[:, stretch] = other._activity.rows[:, stretch]

    def _series(self, buffer: Buffer) -> np.ndarray:
        """[replicas or 1, timesteps, ...]: an input that has a row for each timestep."""
        network, chunk = self.network, self.request.chunk
        if buffer.role is Role.GATE:
            rows = self.request.gate
        elif buffer.role is Role.TARGET or not buffer.name:
            rows = chunk.by_replica(buffer.name or None)
        elif buffer.name == FEEDBACK:
            rows = chunk.outcomes()[None]
        else:
            assert network.loop
            rows = network.loop.draws(network.seed, network.ensemble.local, chunk)
        return np.ascontiguousarray(rows.numpy(force=True), np.float32)

    def compute_numbers(self, known: dict[Formula, Any]) -> None:
        for place, formula in self._numbers:
            place[...] = evaluate(formula, known)

    def copy_tensors(self) -> None:
        """Read the rates, and the tensors that the rule keeps, anew."""
        for place, tensor in self._tensors:
            place[...] = tensor

    def _arrays_for(self, variant: Variant) -> dict[Any, Any]:
        traced, steps, replicas = variant.traced, self.request.chunk.steps, self.memory.replicas
        used = variant.executable.code.addresses
        arrays: dict[Buffer, np.ndarray] = {
            buffer: region.rows for buffer, region in variant.executable.tables.items()
        }
        for buffer, example in traced.outputs.items():
            shape, name = (replicas, steps, *example.shape[1:]), buffer.name
            if name not in self.traces:
                self.traces[name] = np.zeros(shape, buffer.dtype.stored)
            if (self.traces[name].shape, self.traces[name].dtype) != (shape, buffer.dtype.stored):
                raise InputError(
                    f'"{name}" has another shape or type in some timesteps.\nGive it one in all.'
                )
            arrays[buffer], self._trace_types[name] = self.traces[name], example.dtype
        self._changed_weights |= variant.changed_weights
        for probe, (log, log_shape) in traced.logs.items():
            self._logs.add(probe, log, log_shape)
        for buffer in (x for x in used if isinstance(x, Buffer) and x not in self._shared):
            if buffer.role in (Role.STIMULUS, Role.GATE, Role.TARGET):
                self._shared[buffer] = self._series(buffer)
            elif buffer.role is Role.WIRING:
                kind, _, group = buffer.name.partition(".")
                table = self.network.wirings[group].table(kind, self.memory.packing.parts)
                arrays[buffer] = table[None]
        for buffer, formula in traced.numbers.items():
            if buffer in used:
                arrays[buffer] = np.zeros((1, steps), buffer.dtype.stored)
                self._numbers.append((arrays[buffer], formula))
        for buffer, held in traced.tensors.items():
            if buffer in used:
                region = Region("tensor", [buffer], 1, self.memory.packing)
                tensor: Any = self._values.arrays[held] if isinstance(held, str) else held
                source = whole_of(tensor.detach()).numpy().reshape(buffer.shape)
                arrays[buffer] = region.rows
                self._tensors.append((region.arrays[buffer], source))
        if FAILURE in used:
            arrays[FAILURE] = np.zeros((replicas, 2), np.int64)
            self.failures.append((arrays[FAILURE], variant))
        return arrays | self._logs.arrays

    def run(self) -> Traces:
        self.load()
        self.network.ensemble.on_threads(self._run_replica)
        self.raise_any_failure()
        self.store()
        traces = {k: torch.from_numpy(v).to(self._trace_types[k]) for k, v in self.traces.items()}
        return traces | self._logs.traces(self.request.chunk.steps)

    def _run_replica(self, row: int) -> None:
        orders, steps = self.orders[row : row + 1], self.request.chunk.steps
        for first in range(0, steps, most := self._logs.most_steps):
            orders["first"], orders["last"] = first, min(steps, first + most)
            self.memory.teams[row].run(orders)
            self._logs.empty(row)

    def raise_any_failure(self) -> None:
        failed = [(row[1], row[0], v) for rows, v in self.failures for row in rows if row[0]]
        if failed:
            step, number, variant = min(failed, key=lambda failure: failure[0])
            for rows, _ in self.failures:
                rows[...] = 0
            raise TimestepError(
                f"{variant.executable.faults[number - 1]}, in timestep "
                f"{self.request.chunk.start + step:,}.\nKeep it within its range, as clamp does."
            )

    def load(self) -> None:
        network, request = self.network, self.request
        self.memory.load_weights(network)
        for place, tensor in paired(self._activity, Role.ALIVE, request.alive):
            place[...] = tensor
        self.memory.load_state(self._activity, request.state)
        if network.blueprint.state_starts and (request.chunk.closed_loop or self._resets.any()):
            self.memory.load_state(self.memory.resting, network.resting_state())

    def store(self) -> None:
        memory, changed = self.memory, self._changed_weights
        memory.store_state(self._activity, self.request.state)
        if changed:
            memory.apply_pending()
        for place, tensor in paired(memory.weights, Role.WEIGHT, self.network.weights, changed):
            tensor[...] = place


def _addresses(array: np.ndarray) -> np.ndarray | int:
    """The address of each row: one for each replica, or one for all."""
    first: int = array.ctypes.data
    return first if len(array) == 1 else first + array.strides[0] * np.arange(len(array))
