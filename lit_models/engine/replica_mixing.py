"""Finds the line at which a rule mixes its replicas, as a sum with no axis does.

Compiled code runs each replica alone, so it would compute something else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.calls import flattened
from lit_models.engine.rule_code import current_line

_BY_KIND = "to", "type_as"
"""These, and those whose names begin with `new_`, take only a type or a device from a tensor."""


class _Call(NamedTuple):
    name: str
    given: list[tuple[int, ...]]
    returned: list[tuple[int, ...]]
    line: str


class _Shapes(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **kwargs or {}), getattr(function, "__name__", "")
        given, returned = (
            [x for x in flattened(*part) if isinstance(x, Tensor)]
            for part in ((args, kwargs), ([result],))
        )
        # A loss is summed over the replicas in order to get each one's gradient.
        is_harmless = name in _BY_KIND or name.startswith("new_")
        if returned and not (is_harmless or returned[0].requires_grad):
            shapes = ([tuple(x.shape) for x in tensors] for tensors in (given, returned))
            self.calls.append(_Call(name, next(shapes), next(shapes), current_line()))
        return result


def check_replicas_apart(run_timestep: Callable[[int, TorchFunctionMode], object]) -> None:
    """Refuse a call whose arguments grow with the number of replicas, while its result does not.

    `run_timestep(replicas, mode)` runs the rule within a mode.
    """
    run_timestep(2, few := _Shapes())
    run_timestep(3, many := _Shapes())
    for one, other in zip(few.calls, many.calls, strict=False):
        if one.name != other.name or (one.given != other.given and one.returned == other.returned):
            remedy = "Work along axes 1 and up, as in x.sum(1, keepdim=True)"
            raise Uncompilable("it mixes the replicas", remedy, one.line)
