"""Made-up weights, state and input, on which a rule is traced and first checked.

The run's own numbers would not do for that. Zeros hide most mistakes, and a resumed run must decide
as an unbroken one does whether to fall back.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import numpy as np
import torch
from numpy.lib.array_utils import byte_bounds
from torch import Tensor

from impression_native.noise import Noise
from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.engine.network import Network
from lit_models.engine.request import Request


@contextmanager
def example(
    network: Network,
    like: Request,
    values: PythonValues,
    gate: float | None,
    replicas: int,
    *,
    wide: bool = False,
) -> Iterator[Request]:
    """The first timestep of `like` with other numbers, which the learner's weights also take.

    State and input are between 0.1 and 0.9. If `wide`, they take either sign and go up to 100, so
    that neurons cross their thresholds.
    """
    labels, declared, chunk = count(), network.blueprint, like.chunk.part(0, 1)

    def draw(*shape: int) -> Tensor:
        draws = Noise("example", wide, next(labels)).uniform(0, 1, math.prod(shape))
        return torch.from_numpy(draws).mul_(0.8).add_(0.1).view(shape)

    def activity(*shape: int) -> Tensor:
        if not wide:
            return draw(*shape)
        return (draw(*shape) - 0.3).sign() * 100 ** (2.5 * draw(*shape) - 1.25)

    def state(name: str, shape: tuple[int, ...]) -> Tensor:
        """Some neurons are silent, so that event-driven code has synapses to leave out."""
        values = activity(replicas, *shape)
        has_history = name in declared.depths or name in declared.pasts.values()
        if network.loop and name in (network.loop.own("running"), network.loop.own("over")):
            return (draw(replicas, *shape) > 0.5).float()
        return values * (draw(replicas, *shape) > 0.5) if has_history else values

    def weight(name: str, shape: torch.Size) -> Tensor:
        if name in declared.residues.values():
            return torch.zeros(replicas, *shape)
        drawn = draw(replicas, *shape)  # A vector stays positive, since it may be a variance.
        return (4 * drawn - 2) / shape[-1] ** 0.5 if len(shape) > 1 else drawn

    gates = draw(replicas, 1, like.gate.shape[2])
    request = replace(
        like,
        chunk=replace(
            chunk,
            own=(),
            stimulus=activity(1, network.channels),
            resets=torch.zeros(1, dtype=torch.bool),
            targets={name: draw(1, size) for name, size in declared.targets.items()},
            feedback=draw(1, 2),
            gate=gates if gate is None else torch.full_like(gates, gate),
        ),
        state={name: state(name, shape) for name, shape in declared.state.items()},
        noise=[Noise("example", wide, "noise", k) for k in range(replicas)],
        alive={k: (draw(replicas, mask.shape[1]) > 0.3).float() for k, mask in like.alive.items()},
    )
    own = network.weights | network.rates
    swaps = [(tensor, weight(name, tensor.shape[1:])) for name, tensor in own.items()]
    swaps += _views(values, dict(zip(own, swaps, strict=True)))
    kept, local = [tensor.data for tensor, _ in swaps], network.ensemble.local
    try:
        network.ensemble.local = range(replicas)
        for tensor, made_up in swaps:
            tensor.data = made_up
        yield request
    finally:
        network.ensemble.local = local
        for (tensor, _), real in zip(swaps, kept, strict=True):
            tensor.data = real


def _views(
    values: PythonValues, swaps: Mapping[str, tuple[Tensor, Tensor]]
) -> list[tuple[Tensor, Tensor]]:
    """Each view of a weight that the rule keeps, with the same view of the made-up weight."""
    views, declared = [], {id(weight) for weight, _ in swaps.values()}
    for name, array in values.arrays.items():
        for weight_name, (weight, made_up) in swaps.items():
            if array is weight or not _overlap(array, weight):
                continue
            if id(array) in declared or not _is_view_of_each_replica(array, weight):
                raise Uncompilable(
                    f'{name} shares its memory with "{weight_name}"',
                    "Take the view of the weight where you use it",
                    values.line_of(name),
                )
            views.append((array, _same_view(array, weight, made_up)))  # type: ignore[arg-type]
    return views  # type: ignore[return-value]


def _same_view(view: Tensor, weight: Tensor, made_up: Tensor) -> Tensor:
    shape = view.shape if len(weight) == 1 else (len(made_up), *view.shape[1:])
    return made_up.as_strided(shape, view.stride(), view.storage_offset())


def _is_view_of_each_replica(array: Tensor | np.ndarray, weight: Tensor) -> bool:
    if not isinstance(array, Tensor) or array.dtype != weight.dtype:
        return False
    is_view = array.untyped_storage()._cdata == weight.untyped_storage()._cdata
    by_replica = array.shape[:1] == weight.shape[:1] and array.stride(0) == weight.stride(0)
    is_whole = weight.is_contiguous() and not weight.storage_offset()
    return is_view and is_whole and (by_replica or len(weight) == 1)


def _overlap(one: Tensor | np.ndarray, other: Tensor) -> bool:
    (start, end), (other_start, other_end) = _memory_of(one), _memory_of(other)
    return max(start, other_start) < min(end, other_end)


def _memory_of(array: Tensor | np.ndarray) -> tuple[int, int]:
    if isinstance(array, np.ndarray):
        return byte_bounds(array)
    storage = array.untyped_storage()
    return storage.data_ptr(), storage.data_ptr() + storage.nbytes()
