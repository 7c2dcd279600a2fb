"""Keeps the framework's names on a stream apart from those that its author chooses."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_REPLACED_WHOLE = "fingerprint", "settled_options", "test_on_everything", "trial_start"
"""Hooks with no default worth calling, on which a stream's results or checkpoints may rest."""


class Computed(Generic[T]):
    """A read-only property that gives way to an attribute of the stream's own."""

    def __init__(self, fget: Callable[[Any], T]) -> None:
        self.fget, self.__doc__ = fget, fget.__doc__

    def __get__(self, stream: Any, owner: type | None = None) -> T:
        return self if stream is None else self.fget(stream)  # type: ignore[return-value]


class FrameworkView:
    """Reads a stream's members, but those of `base` where the stream means something else."""

    def __init__(self, stream: Any, base: type) -> None:
        self._stream, self._base = stream, base

    def __getattr__(self, name: str) -> Any:
        ours = vars(self._base)[name]
        if self._is_shipped_kind() or self._overrides(name, ours):
            return getattr(self._stream, name)
        return ours.__get__(self._stream) if hasattr(ours, "__get__") else ours

    def _is_shipped_kind(self) -> bool:
        """Whether it is or extends a shipped stream, which uses these names as we do."""
        classes = (cls for cls in type(self._stream).__mro__ if cls is not self._base)
        return any(cls.__module__.startswith("datamodules.") for cls in classes)

    def _overrides(self, name: str, ours: Any) -> bool:
        """Whether what the stream has under this name can only mean our member."""
        if name == "step_ms":
            return isinstance(self._stream.step_ms, Real)
        if name in ("take", "takes_arrays"):
            return type(self._stream).takes_arrays is True
        if name == "free_on_resume":
            theirs = self._stream.free_on_resume
            return isinstance(theirs, set | frozenset) and theirs >= ours
        classes = (cls for cls in reversed(type(self._stream).__mro__) if cls is not self._base)
        first = next((vars(cls)[name] for cls in classes if name in vars(cls)), None)
        method = getattr(first, "fget", None) if isinstance(ours, Computed) else first
        if name in vars(self._stream) or not inspect.isfunction(method):
            return False
        code = inspect.unwrap(method).__code__
        if name in _REPLACED_WHOLE and code.co_argcount == ours.__code__.co_argcount:
            return True
        return name in code.co_names and not {"super", "Stream"}.isdisjoint(code.co_names)
