"""Short ways to the framework's members, which give way to anything of a rule's own.

`learner.engine` is `learner._framework.engine`, unless the rule has an `engine` itself. Shortcuts
are for scripts and for the shipped families. Code that takes any rule goes through `_framework`.
"""

from typing import Any

from pytorch_lightning import LightningModule
from torch import Tensor, nn

_REGISTRIES = "_parameters", "_buffers", "_modules"


class Shortcut(property):
    """An attribute that reads the framework's member of its name, until the rule sets its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, rule: Any, owner: type | None = None) -> Any:
        if rule is None:
            return self
        if self.name in vars(rule):
            return vars(rule)[self.name]
        if _is_registered(rule, self.name):
            raise AttributeError(self.name)  # Python then asks PyTorch's `__getattr__`.
        return getattr(rule._framework, self.name)

    def __set__(self, rule: Any, value: Any) -> None:
        vars(rule)[self.name] = value

    def __delete__(self, rule: Any) -> None:
        if self.name not in vars(rule):
            raise AttributeError(self.name)
        del vars(rule)[self.name]


def _is_registered(rule: Any, name: str) -> bool:
    return any(name in vars(rule).get(registry, ()) for registry in _REGISTRIES)


def is_taken(rule: Any, name: str) -> bool:
    """Whether the rule, PyTorch or Lightning has an attribute of this name."""
    in_class = hasattr(type(rule), name) and not isinstance(getattr(type(rule), name), Shortcut)
    return in_class or name in vars(rule) or _is_registered(rule, name)


class WithShortcuts(LightningModule):
    """A module that has the shortcuts. `Framework` explains each."""

    engine: Any = Shortcut()
    observer: Any = Shortcut()
    blueprint: Any = Shortcut()
    channels: Any = Shortcut()
    weights: Any = Shortcut()
    rates: Any = Shortcut()
    gaps: Any = Shortcut()
    count_units: Any = Shortcut()
    own_streams: Any = Shortcut()
    prepare_for: Any = Shortcut()
    expect_gaps: Any = Shortcut()

    neuron_gates: Any = Shortcut()
    learns_by_trial: Any = Shortcut()
    takes_gaps: Any = Shortcut()
    fixed_on_resume: Any = Shortcut()
    prepare: Any = Shortcut()
    finish_weights: Any = Shortcut()
    make_observer: Any = Shortcut()
    check_chunk: Any = Shortcut()
    as_learned: Any = Shortcut()
    usual_gate: Any = Shortcut()
    run_kernel: Any = Shortcut()

    # PyTorch refuses a name that `hasattr` finds, unless the name is already in the registry.

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        _make_room(self, name, self._parameters)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        _make_room(self, name, self._buffers)
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        _make_room(self, name, self._modules)
        super().add_module(name, module)


def _make_room(rule: nn.Module, name: str, registry: dict[str, Any]) -> None:
    if hasattr(type(rule), name) and not is_taken(rule, name):
        registry[name] = None
