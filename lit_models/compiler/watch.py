"""The Python values that a trace took for constants, so that a change in any of them is noticed.

It starts from some methods of an object, and follows every name in their code: to attributes,
globals and closures, and from there to further functions and their names.
"""

import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial
from inspect import isclass, ismodule
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lit_models.compiler.refusal import Uncompilable

_PLAIN = Number, str, bytes, range, slice, Enum, PurePath, np.generic, torch.dtype, torch.device
_TIMELESS = {
    *[
        "abc",
        "bisect",
        "builtins",
        "cmath",
        "collections",
        "contextlib",
        "copy",
        "dataclasses",
        "enum",
        "functools",
    ],
    *[
        "heapq",
        "itertools",
        "logging",
        "math",
        "numbers",
        "operator",
        "statistics",
        "types",
        "typing",
        "warnings",
    ],
}
"""The parts of the standard library whose answers depend on their arguments alone."""
_ALWAYS = {"_parameters", "_buffers", "_modules", "forward", "__call__", "__getitem__"}
_BY_COMPUTED_NAME = {"getattr", "hasattr", "vars", "__dict__"}
_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("purelib", "platlib")})
_ABSENT = object()


@dataclass(slots=True)
class _Watched:
    name: str
    read: Callable[[], Any]
    value: Any
    write: Callable[[Any], object] | None

    def differs(self) -> bool:
        try:
            return bool(self.read() != self.value)
        except (RuntimeError, ValueError):  # Another array has taken an array's place.
            return True


class Watch:
    def __init__(self, owner: object, methods: Iterable[str], frame: tuple[str, ...]) -> None:
        """`frame` names modules whose code is no part of what is traced, like any library's."""
        self._frame = frame
        self._packages = {cls.__module__.partition(".")[0] for cls in type(owner).__mro__[:1]}
        self._packages |= {name.partition(".")[0] for name in frame}
        self._names = {*methods, *_ALWAYS}
        self.obstacle: Uncompilable | None = None
        """Set if the code uses something whose changes cannot be seen."""
        known = -1
        while known != len(self._names):  # New code brings new names, which may lead further.
            known, self._place = len(self._names), ""
            self._watched: list[_Watched] = []
            self._seen: dict[int, object] = {}
            self._visit("self", owner)
        del self._seen

    def changed(self) -> str | None:
        """The name of a value that is no longer what it was."""
        return next((watched.name for watched in self._watched if watched.differs()), None)

    def restore(self) -> None:
        """Undo what trying a timestep has done."""
        for watched in self._watched:
            if watched.write and watched.differs():
                watched.write(watched.value)

    def is_own(self, module: str | None) -> bool:
        """Whether its code is traced as part of the rule."""
        module = module or "builtins"
        package, path = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", "")
        if module.startswith(self._frame) or package in sys.stdlib_module_names:
            return False
        installed = (path or "").startswith(_INSTALLED) or "-packages" in (path or "")
        return package in self._packages or not (installed or package in ("torch", "numpy"))

    def _watch(self, name: str, read: Callable[[], Any], write: Any = None) -> Any:
        self._watched.append(_Watched(name, read, value := read(), write))
        return value

    def _visit(self, name: str, x: Any) -> None:
        if x is None or x is _ABSENT or isinstance(x, _PLAIN) or id(x) in self._seen:
            return
        self._seen[id(x)] = x
        if isinstance(x, Tensor):  # Its numbers are read anew for each chunk.
            self._watch(name, x.data_ptr)
        elif isinstance(x, np.ndarray):
            self._watch(name, x.tobytes, partial(_refill_array, x))
        elif isinstance(x, dict | list | set | deque | tuple | frozenset):
            if not isinstance(x, tuple | frozenset):
                self._watch(
                    name, partial(dict if isinstance(x, dict) else list, x), partial(_refill, x)
                )
            for item in x.values() if isinstance(x, dict) else x:
                self._visit(name, item)
            self._visit(name, type(x))
        elif isinstance(
            x, MethodType | partial | property | cached_property | staticmethod | classmethod
        ):
            for part in "__func__", "__self__", "func", "args", "keywords", "fget":
                self._visit(name, getattr(x, part, None))
        elif _is_restless(x):
            self.obstacle = self.obstacle or Uncompilable(
                f"it uses {name}, which can change unseen",
                "Take noise from now.noise and time from now.timestep",
                self._place,
            )
        elif isinstance(x, FunctionType):
            self._visit_function(name, x)
        elif ismodule(x):
            if self.is_own(x.__name__) or x is np:
                self._visit_names(f"{name}.", vars(x), self._names, vars(x))
        elif isclass(x):
            for cls in (cls for cls in x.__mro__ if self.is_own(cls.__module__)):
                self._visit_names(
                    f"{cls.__name__}.", vars(cls), self._names & vars(cls).keys(), cls
                )
        else:
            self._visit_object(name, x)

    def _visit_function(self, name: str, function: FunctionType) -> None:
        outer = self._place
        if self.is_own(function.__globals__.get("__name__")):
            code, names = function.__code__, set(_names_in(function.__code__))
            self._names |= names
            self._place = f"{code.co_filename}, line {code.co_firstlineno}"
            self._watch(name, lambda: function.__code__)
            self._visit_names("", function.__globals__, names, function.__globals__)
            self._visit(name, (function.__defaults__, function.__kwdefaults__))
            for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                self._visit_attribute(variable, cell, "cell_contents", writable=True)
        self._visit(name, getattr(function, "__wrapped__", None))
        self._place = outer

    def _visit_object(self, name: str, x: object) -> None:
        self._visit(name, type(x))
        attributes = getattr(x, "__dict__", {})
        own = self.is_own(type(x).__module__)
        every = self._names & _BY_COMPUTED_NAME if own else isinstance(x, nn.Module)
        public = {key for key in attributes if not key.startswith("_")} if every else set()
        self._visit_names(
            f"{name}.", attributes, self._names | public | {"__wrapped__"}, attributes
        )
        self._watch(
            f"an attribute of {name}", partial(list, attributes), partial(_prune, attributes)
        )
        for cls in type(x).__mro__:
            for key in sorted(self._names & vars(cls).keys()):
                slot = isinstance(vars(cls)[key], MemberDescriptorType)
                if slot or (
                    isinstance(vars(cls)[key], property) and not self.is_own(cls.__module__)
                ):
                    self._visit_attribute(f"{name}.{key}", x, key, writable=slot)

    def _visit_attribute(self, name: str, x: object, key: str, *, writable: bool) -> None:
        def read() -> list[Any]:
            try:
                return [getattr(x, key)]
            except (AttributeError, RuntimeError, ValueError):
                return []

        def write(value: list[Any]) -> None:
            if value:
                object.__setattr__(x, key, value[0])

        for value in self._watch(name, read, write if writable else None):
            self._visit(name, value)

    def _visit_names(
        self, prefix: str, space: Mapping[str, Any], names: set[str], home: Any
    ) -> None:
        for key in sorted(names & space.keys()):
            self._watch(prefix + key, partial(_entry, space, key), partial(_put_back, home, key))
            self._visit(prefix + key, space[key])


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_restless(x: object) -> bool:
    """Clocks, random generators, iterators, files and the like."""
    named = isclass(x) or (callable(x) and hasattr(x, "__name__"))
    module = x.__name__ if ismodule(x) else getattr(x if named else type(x), "__module__", None)
    if module is None and (bound := getattr(x, "__self__", None)) is not None:
        return _is_restless(bound)
    package = (module or "builtins").partition(".")[0].lstrip("_")
    untrusted = package in sys.stdlib_module_names and package not in _TIMELESS
    return untrusted or (module or "").startswith("numpy.random") or isinstance(x, Iterator)


def _entry(space: Mapping[str, Any], key: str) -> list[Any]:
    """In a list, which compares by identity first."""
    return [space.get(key, _ABSENT)]


def _put_back(home: Any, key: str, entry: list[Any]) -> None:
    (setattr if isclass(home) else dict.__setitem__)(home, key, entry[0])


def _prune(attributes: dict[str, Any], names: list[str]) -> None:
    for name in attributes.keys() - set(names):
        del attributes[name]


def _refill(container: Any, items: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(items)


def _refill_array(array: np.ndarray, content: bytes) -> None:
    array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
