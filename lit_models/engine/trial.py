"""A made-up timestep, on which a rule is traced and its compiled form is checked.

The run's own numbers would not do. Zeros hide most mistakes, and a resumed run must come to the
same decision as an unbroken one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from datamodules.primitives.noise import Noise
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.working_memory import named
from lit_models.rule import Traces

Backend = Callable[[Network, Request], Traces]
_TOLERANCE, _ROUNDING = 2e-3, 3e-7


@contextmanager
def trial(
    network: Network, like: Request, gate: float | None, replicas: int, seed: int
) -> Iterator[Request]:
    """The first timestep of `like` with other numbers, which the learner's weights also take."""
    labels, declared, chunk = count(), network.blueprint, like.chunk.part(0, 1)

    def draw(*shape: int) -> Tensor:
        draws = Noise("trial", seed, next(labels)).uniform(0, 1, math.prod(shape))
        return torch.from_numpy(0.1 + 0.8 * draws).view(shape)

    def weight(name: str, shape: torch.Size) -> Tensor:
        if name.endswith("_residue"):
            return torch.zeros(replicas, *shape)
        values = draw(replicas, *shape)  # A vector stays positive, since it may be a variance.
        return (4 * values - 2) / shape[-1] ** 0.5 if len(shape) > 1 else values

    gates = draw(replicas, 1, like.gate.shape[2])
    request = replace(
        like,
        chunk=replace(
            chunk,
            own=(),
            stimulus=draw(1, network.channels),
            resets=torch.zeros(1, dtype=torch.bool),
            targets={name: draw(1, size) for name, size in declared.targets.items()},
            gate=gates if gate is None else torch.full_like(gates, gate),
        ),
        state={name: draw(replicas, *shape) for name, shape in declared.state.items()},
        noise=[Noise("trial", seed, "noise", k) for k in range(replicas)],
        alive={k: (draw(replicas, mask.shape[1]) > 0.3).float() for k, mask in like.alive.items()},
    )
    own = network.weights | network.rates
    kept, local = {name: tensor.data for name, tensor in own.items()}, network.ensemble.local
    try:
        network.ensemble.local = range(replicas)
        for name, tensor in own.items():
            tensor.data = weight(name, tensor.shape[1:])
        yield request
    finally:
        network.ensemble.local = local
        for name, tensor in own.items():
            tensor.data = kept[name]


def disagreement(
    network: Network, like: Request, gate: float | None, defined: Backend, compiled: Backend
) -> str | None:
    """The name of something that the two backends compute differently, if there is any."""
    replicas, found = min(2, len(network.ensemble.local)), None
    for seed in 1, 2:  # Rounding can tip a threshold, but hardly twice.
        results = []
        for backend in defined, compiled:
            with trial(network, like, gate, replicas, seed) as request:
                start = {k: w.clone() for k, w in named("weight", network.weights).items()}
                traces = backend(network, request)
                weights = {name: weight.data for name, weight in network.weights.items()}
                results.append(traces | named("state", request.state) | named("weight", weights))
        wanted, got = results
        names = (name for name in wanted if not name.endswith("_residue"))
        found = next((k for k in names if not _agree(wanted[k], got.get(k), start.get(k))), None)
        if found is None:
            break
    return found


def _agree(wanted: Tensor, got: Tensor | None, start: Tensor | None) -> bool:
    if got is None or got.shape != wanted.shape:
        return False

    def size(values: Tensor) -> float:
        return float(values.where(wanted.isfinite(), 0).double().norm())

    wanted, got = wanted.float(), got.float()
    change = wanted if start is None else wanted - start
    return size(got - wanted) <= _TOLERANCE * size(change) + _ROUNDING * max(size(wanted), 1)
