"""Compares one compiled timestep with the rule as it is written, from the same state.

Rounding can tip a threshold, and so move a spike. That is no fault, and it is told from one by
nudging the rule's numbers: if its own result then moves as far, the difference proves nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from datamodules.chunk import Chunk
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.torch_backend import run_in_torch
from lit_models.rule import Traces

Backend = Callable[[Network, Request], Traces]
Results = dict[tuple[str, str], Tensor]
"""The traces, the new state and the changes of the weights, by their kind and name."""

_TOLERANCE, _ROUNDING = 2e-3, 3e-7
_INPUT_NUDGE, _RESULT_NUDGE = 1e-5, 3e-7
_EXACT = torch.ops.aten.clone.default, torch.ops.aten.where.self
_TINY, _HUGE = 1e-30, 1e15


def disagreement(
    network: Network, request: Request, compiled: Backend, *, finite_only: bool = False
) -> str | None:
    """The name of something that compiled code gets wrong, if there is any. Nothing is changed.

    With `finite_only`, it may overflow where PyTorch just does not.
    """
    got = _results(network, request, compiled)
    wanted = _results(network, request, run_in_torch)
    inputs = [*network.weights.values(), *request.state.values()]
    sound = torch.ones(len(network.ensemble.local), dtype=torch.bool)
    for values in inputs:  # A replica that is diverging proves nothing either.
        if values.numel():
            lowest, highest = values.reshape(len(sound), -1).aminmax(dim=1)
            sound &= (lowest > -_HUGE) & (highest < _HUGE)

    def differs(key: tuple[str, str], slack: Tensor | float) -> bool:
        if key not in got or got[key].shape != wanted[key].shape:
            return True
        if torch.equal(got[key], wanted[key]):
            return False
        counts = wanted[key].isfinite() & sound.view(-1, *[1] * (got[key].ndim - 1))
        counts &= got[key].isfinite() | (not finite_only)
        kind, name = key
        whole = network.weights[name] if kind == "change" else wanted[key]
        error = ((got[key] - wanted[key]).abs() - slack).clamp(min=0)
        allowed = _TOLERANCE * _norm(wanted[key], counts) + _ROUNDING * max(_norm(whole, counts), 1)
        return not _norm(error, counts) <= allowed

    suspects = [key for key in wanted if differs(key, 0)]
    spread = _spread(network, request, wanted) if suspects else {}
    return next((key[1] for key in suspects if differs(key, 4 * spread[key])), None)


def _norm(values: Tensor, counts: Tensor) -> float:
    return float(torch.linalg.vector_norm(values.where(counts, 0), dtype=torch.float64))


def _results(network: Network, request: Request, backend: Backend) -> Results:
    """Run a timestep on a copy of the state, and put the weights back afterwards."""
    weights, residues = network.weights, network.blueprint.residues.values()
    state = {name: values.clone() for name, values in request.state.items()}
    with _restoring(weights) as start:
        traces = backend(network, replace(request, state=state))
        return (
            {("trace", str(name)): values.to_dense().float() for name, values in traces.items()}
            | {("state", name): values for name, values in state.items()}
            | {("change", k): _change(start[k], weights[k]) for k in weights if k not in residues}
        )


def _change(before: Tensor, after: Tensor) -> Tensor:
    """Most of a large network's weights are fixed, and their zeros then take no memory."""
    return torch.zeros(()).expand_as(after) if torch.equal(before, after) else after - before


@contextmanager
def _restoring(weights: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    start = {name: weight.clone() for name, weight in weights.items()}
    try:
        yield start
    finally:
        for name, weight in weights.items():
            weight.copy_(start[name])


def _spread(network: Network, request: Request, wanted: Results) -> Results:
    """How far each of the rule's own results moves when it is rounded otherwise."""
    spread = {key: torch.zeros_like(values) for key, values in wanted.items()}
    for seed, sign in product(range(4), (1, -1)):
        with suppress(IndexError, RuntimeError):  # An index may have become another.
            for key, values in _nudged_results(network, request, _Nudging(seed, sign)).items():
                spread[key] = spread[key].maximum(
                    (values - wanted[key]).abs().nan_to_num(torch.inf)
                )
    return spread


def _nudged_results(network: Network, request: Request, nudging: "_Nudging") -> Results:
    def nudged(chunk: Chunk) -> Chunk:
        stimulus = nudging.nudged(chunk.stimulus, _INPUT_NUDGE)
        return replace(chunk, stimulus=stimulus, own=tuple(map(nudged, chunk.own)))

    def backend(network: Network, request: Request) -> Traces:
        with nudging:
            return run_in_torch(network, request)

    state = {name: nudging.nudged(x, _INPUT_NUDGE) for name, x in request.state.items()}
    with _restoring(network.weights):
        for weight in network.weights.values():
            weight.copy_(nudging.nudged(weight, _INPUT_NUDGE))
        return _results(
            network, replace(request, chunk=nudged(request.chunk), state=state), backend
        )


class _Nudging(TorchDispatchMode):
    """Moves the result of all arithmetic by a few units in the last place, at random."""

    def __init__(self, seed: int, sign: int) -> None:
        super().__init__()
        self._generator, self._sign = torch.Generator().manual_seed(seed), sign

    def nudged(self, x: Tensor, size: float) -> Tensor:
        """The tiniest numbers become zero, as they do in compiled code."""
        draws = torch.randn(x.shape, generator=self._generator)
        return x * (1 + self._sign * size * draws) * (x.abs() > _TINY)

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **kwargs or {})
        is_arithmetic = torch.Tag.pointwise in operator.tags and not operator._schema.is_mutable
        if is_arithmetic and getattr(result, "dtype", None) == torch.float32:
            return self.nudged(result, _RESULT_NUDGE) if operator not in _EXACT else result
        return result
