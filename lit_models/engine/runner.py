"""Runs chunks through a network, on whichever backend suits its rule and its device."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Literal

import torch

from datamodules.chunk import Chunk, Probe
from datamodules.errors import InputError
from impression_native.jit import jit_failure
from lit_models.engine.compiled_backend import Compiled
from lit_models.engine.kernel_backend import run_in_kernel
from lit_models.engine.launch import Variant
from lit_models.engine.network import Network, Owner, Rule
from lit_models.engine.request import Request, joined
from lit_models.engine.silencing import spans
from lit_models.engine.torch_backend import run_in_torch
from lit_models.rule import Activity, Traces

BackendName = Literal["auto", "torch", "numba"]


class Engine(Network):
    def __init__(self, rule: Rule, framework: Owner, replicas: int, backend: BackendName) -> None:
        super().__init__(rule, framework, replicas)
        self.backend = backend
        self.compiled = Compiled()
        self.run_hosted: Callable[..., Traces]
        """Runs a chunk whose world lives in Python. The framework gives it that."""
        self._used_torch = False

    @property
    def _backend(self) -> Callable[[Network, Request], Traces]:
        device = self.rule.device.type
        if self.backend == "numba" and device != "cpu":
            raise InputError(
                f"--model.backend is numba, which cannot run on the {device}.\n"
                "Pass --model.backend torch."
            )
        if self.backend == "torch" or device != "cpu":
            return run_in_torch
        if failure := jit_failure():
            self.compiled.tell(
                f"note: native code cannot run here ({failure}), so this run uses PyTorch, which "
                "is slower."
            )
            return run_in_torch
        # A subclass that changes any method must not inherit the kernel of the old rule.
        latest = next(cls for cls in type(self.rule).__mro__ if _defines_methods(cls))
        has_kernel = "run_kernel" in vars(latest) and self.framework.overrides("run_kernel")
        return run_in_kernel if has_kernel else self.compiled.run

    @property
    def uses_compiler(self) -> bool:
        return self._backend == self.compiled.run

    @property
    def uses_kernel(self) -> bool:
        return self._backend is run_in_kernel

    @property
    def is_compiled(self) -> bool:
        """Whether timesteps run as native code, as far as is known."""
        return self._backend is not run_in_torch and not self.compiled.refusals

    @property
    def ran_natively(self) -> bool:
        """Whether all so far did. Lightning moves a network back to the CPU after a run."""
        return self.is_compiled and not self._used_torch

    @property
    def most_chunk_steps(self) -> int:
        """Longer chunks would take much memory, or keep a signal waiting for seconds."""
        most = min(2**22 // self.ensemble.total, 2**22 if self.is_compiled else 2_000)
        if synapses := sum(map(len, self.blueprint.synapses.values())):
            work = sum(self.blueprint.populations.values()) if self.is_compiled else synapses
            most = min(most, 2**30 // (work * self.ensemble.total))
        if self.loop and self.loop.is_hosted:
            most = min(most, 20_000 // self.ensemble.total)
        return max(1, most)

    @torch.no_grad()
    def run(
        self,
        chunk: Chunk,
        state: Activity,
        *,
        learning: bool = False,
        record: Collection[str | Probe] = (),
        noisy: bool = True,
    ) -> Traces:
        """Run a chunk from `state`, which is updated in place. The clock does not move.

        Returns the measures of every timestep, and any activity or weight named in `record`.
        """
        if not (chunk.closed_loop and self.loop):
            return self.run_timesteps(chunk, state, learning, record, noisy)
        run = partial(self.run_hosted, self) if self.loop.is_hosted else self.run_timesteps
        traces = run(chunk, state, learning, record, noisy)
        self.loop.check(chunk, traces)
        return traces

    @torch.no_grad()
    def run_timesteps(
        self,
        chunk: Chunk,
        state: Activity,
        learning: bool,
        record: Collection[str | Probe],
        noisy: bool,
    ) -> Traces:
        """The part of `run` that needs no Python between the timesteps."""
        backend, requests = self._backend, self.requests(chunk, state, learning, record, noisy)
        self._used_torch |= backend is run_in_torch
        return joined([(request.chunk.steps, backend(self, request)) for request in requests])

    def learn(self, chunk: Chunk, record: Collection[str | Probe] = ()) -> Traces:
        """Train on a chunk, and move the clock past it."""
        traces = self.run(self.as_learned(chunk), self.state, learning=True, record=record)
        self.clock = chunk.stop + chunk.others_after
        return traces

    def as_learned(self, chunk: Chunk) -> Chunk:
        """A training chunk as the rule takes it."""
        learned: Chunk = self.framework.hook("as_learned")(chunk)
        return learned

    def requests(
        self,
        chunk: Chunk,
        state: Activity,
        learning: bool,
        record: Collection[str | Probe],
        noisy: bool,
    ) -> Iterator[Request]:
        """Each must be run before the next is taken, since that silences the state."""
        self.check(chunk)
        noise = self.noise_for(chunk) if noisy else None
        for part, alive, plastic in spans(chunk):
            for name, mask in alive.items():
                state[name].mul_(mask)
            yield Request(part, state, learning, record, noise, alive, plastic)

    @torch.no_grad()
    def compile_for(self, chunk: Chunk) -> list[Variant]:
        """Compile and check a training chunk's timesteps ahead of running them, if any would be."""
        if not self.uses_compiler:
            return []
        probes = () if self.loop and self.loop.is_hosted else chunk.probes
        request = Request(self.as_learned(chunk), self.state, True, probes, None, {}, True)
        variants = self.compiled.variants(self)
        return variants.schedule(request, variants.known(request)).variants

    def check(self, chunk: Chunk) -> None:
        """Refuse a stream that does not suit this learner."""
        hook, name = self.framework.hook, type(self.rule).__name__
        rows = {len(chunk.resets), *map(len, chunk.targets.values())}
        if chunk.stimulus.shape[1:] != (self.channels,) or rows != {chunk.steps}:
            raise InputError(  # Native code would read past their ends.
                f"the stream gave a stimulus of shape {tuple(chunk.stimulus.shape)}.\nIts `read` "
                f"must give [timesteps, {self.channels}], and as many resets and targets."
            )
        if chunk.closed_loop and (self.uses_kernel or not (self.loop and self.loop.environment)):
            raise InputError(
                f"this {name} was not built to act in an environment.\nStart a new run of a rule "
                "that returns an action, with --init_from if it is to keep its weights."
            )
        if chunk.gate is not None and chunk.gate.shape[2] > 1 and not hook("neuron_gates"):
            raise InputError(f"{name} has one gate for all its neurons.\nLeave out --gate.scope.")
        for target, size in self.blueprint.targets.items():
            given = chunk.targets[target].shape[1] if target in chunk.targets else "none"
            if given != size:
                raise InputError(
                    f'{name} needs a target "{target}" of size {size}, and the data has {given}.\n'
                    "Give it the kind of data that its shipped configs name."
                )
        hook("check_chunk")(chunk)


def _defines_methods(cls: type) -> bool:
    return any(callable(value) and name != "__init__" for name, value in vars(cls).items())
