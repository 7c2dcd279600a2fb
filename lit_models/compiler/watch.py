"""The Python values that a trace took for constants, so that a change in any of them is noticed.

It starts from some methods of an object, and follows every name in their code: to attributes,
globals and closures, and from there to further functions and their names.
"""

import builtins
import dis
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property, partial
from inspect import getattr_static, isclass, ismodule
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lit_models.compiler.refusal import Uncompilable

_PLAIN = Number, str, bytes, range, slice, Enum, PurePath, np.generic, torch.dtype, torch.device
_TIMELESS = """abc bisect builtins cmath collections contextlib copy dataclasses enum functools
heapq itertools logging math numbers operator statistics types typing warnings"""
"""The parts of the standard library whose answers depend on their arguments alone."""
_ALWAYS = """_parameters _buffers _modules _forward_hooks _forward_pre_hooks forward __call__
__getattr__ __getitem__ __iter__ __len__ __contains__ __bool__ __float__ __mul__ __rmul__"""
"""What code can reach without naming it."""
_BY_NAME = {"getattr", "hasattr", "setattr"}
_BY_COMPUTED_NAME = {*_BY_NAME, "vars", "__dict__", "asdict", "astuple", "attrgetter"}
_LITERAL_CALL = re.compile(r"LOAD_(FAST|DEREF)\w* (LOAD_ATTR )*LOAD_CONST (LOAD_\w+ )?(PRE)?CALL ")
"""The instructions that follow `getattr` in `getattr(self.options, "gain", 1)`."""
_HEAP_TYPE = 1 << 9
_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("purelib", "platlib")})
_ABSENT = object()


class _Mention(NamedTuple):
    instruction: str
    name: str
    line: int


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
        self._frame = tuple(f"{name}." for name in frame)
        self._packages = {cls.__module__.partition(".")[0] for cls in type(owner).__mro__[:1]}
        self._packages |= {name.partition(".")[0] for name in frame}
        self._names = {*methods, *_ALWAYS.split()}
        self._places: dict[str, str] = {}
        self._assignments: dict[str, str] = {}
        self.obstacle: Uncompilable | None = None
        """Set if the code uses something whose changes cannot be seen."""
        known = -1
        while known != len(self._names):  # New code brings new names, which may lead further.
            known = len(self._names)
            self._watched: list[_Watched] = []
            self._seen: dict[int, object] = {}
            self._visit("self", owner)
        del self._seen

    def changed(self) -> str | None:
        """The name of a value that is no longer what it was."""
        return next((watched.name for watched in self._watched if watched.differs()), None)

    def place(self, name: str) -> str:
        """The file and line that assign to it, or else the first that mention it."""
        last = name.rpartition(".")[2]
        return self._assignments.get(last) or self._places.get(last, "")

    def restore(self) -> None:
        """Undo what trying a timestep has done."""
        for watched in self._watched:
            if watched.write and watched.differs():
                watched.write(watched.value)

    def is_own(self, module: str | None) -> bool:
        """Whether its code is traced as part of the rule."""
        if module is None:  # As after `exec`.
            return True
        package, path = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", "")
        if f"{module}.".startswith(self._frame) or package in sys.stdlib_module_names:
            return False
        installed = (path or "").startswith(_INSTALLED) or "-packages" in (path or "")
        return package in self._packages or not (installed or package in ("torch", "numpy"))

    def _is_own_class(self, cls: type) -> bool:
        homeless = cls.__module__ == "builtins" and bool(cls.__flags__ & _HEAP_TYPE)
        return homeless or self.is_own(cls.__module__)

    def _watch(self, name: str, read: Callable[[], Any], write: Any = None) -> Any:
        self._watched.append(_Watched(name, read, value := read(), write))
        return value

    def _visit(self, name: str, x: Any) -> None:
        if x is None or x is _ABSENT or isinstance(x, _PLAIN) or id(x) in self._seen:
            return
        self._seen[id(x)] = x
        if isinstance(x, Tensor) and x.layout != torch.strided:
            self.obstacle = self.obstacle or Uncompilable(
                f"{name} is a sparse tensor", "Make it dense with to_dense()", self.place(name)
            )
        elif isinstance(x, Tensor):  # Its numbers are read anew for each chunk.
            self._watch(name, lambda: (x.data_ptr(), x.shape, x.stride()))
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
                self.place(name),
            )
        elif isinstance(x, FunctionType):
            self._visit_function(name, x)
        elif ismodule(x):
            if self.is_own(x.__name__) or x is np:
                self._visit_names(f"{name}.", vars(x), self._names, vars(x))
        elif isclass(x):
            for cls in filter(self._is_own_class, x.__mro__):
                self._visit_names(
                    f"{cls.__name__}.", vars(cls), self._names & vars(cls).keys(), cls
                )
        else:
            self._visit_object(name, x)

    def _visit_function(self, name: str, function: FunctionType) -> None:
        if self.is_own(function.__globals__.get("__name__")):
            code, space = function.__code__, function.__globals__
            self._watch(name, lambda: function.__code__)
            for instruction, key, line in _mentions(code):
                self._names.add(key)
                self._places.setdefault(key, place := f"{code.co_filename}, line {line}")
                if instruction in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"):
                    self._assignments.setdefault(key, place)
                if instruction == "IMPORT_NAME":
                    self._visit(key, sys.modules.get(key))
                elif instruction == "LOAD_GLOBAL" and key not in space:
                    self._visit(key, vars(builtins).get(key))
            names = {m.name for m in _mentions(code) if m.instruction.endswith("_GLOBAL")}
            self._visit_names("", space, names, space)
            self._visit(name, (function.__defaults__, function.__kwdefaults__))
            for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                self._visit_attribute(variable, cell, "cell_contents", writable=True)
        self._visit(name, getattr(function, "__wrapped__", None))

    def _visit_object(self, name: str, x: object) -> None:
        self._visit(name, type(x))
        attributes = getattr(x, "__dict__", {})
        self._fill_caches(x)
        names = self._names | {"__wrapped__"}
        own = self._is_own_class(type(x))
        if isinstance(x, nn.Module) and not own and type(x) is not nn.Module:
            # Its code is not read, so any option may count.
            names |= {key for key in attributes if not key.startswith("_")}
        elif self._names & _BY_COMPUTED_NAME and (own or isinstance(x, SimpleNamespace)):
            # What a base class keeps for itself, such as a learner's clock, changes all the time.
            bases = (cls for cls in type(x).__mro__ if not self._is_own_class(cls))
            kept = set().union(*map(_assigned_by, bases)) - names
            names |= attributes.keys() - kept
            self._watch(
                f"an attribute of {name}",
                lambda: attributes.keys() - kept,
                lambda known: _prune(attributes, known | kept),
            )
        self._visit_names(f"{name}.", attributes, names, attributes)
        absent = frozenset(names - attributes.keys())
        for key in sorted(absent & self._assignments.keys()):
            self._watch_entry(f"{name}.{key}", attributes, key, attributes)
        self._watch(f"an attribute of {name}", partial(absent.isdisjoint, attributes))
        for cls in type(x).__mro__:
            for key in sorted(self._names & vars(cls).keys()):
                slot = isinstance(vars(cls)[key], MemberDescriptorType)
                foreign = isinstance(vars(cls)[key], property) and not self.is_own(cls.__module__)
                if slot or (foreign and getattr_static(x, key) is vars(cls)[key]):
                    self._visit_attribute(f"{name}.{key}", x, key, writable=slot)

    def _fill_caches(self, x: object) -> None:
        """Otherwise the first use of a `cached_property` would look like a change."""
        for cls in filter(self._is_own_class, type(x).__mro__):
            for key in sorted(self._names & vars(cls).keys()):
                if isinstance(vars(cls)[key], cached_property):
                    with suppress(Exception):
                        getattr(x, key)

    def _visit_attribute(self, name: str, x: object, key: str, *, writable: bool) -> None:
        def read() -> list[Any]:
            try:
                return [object.__getattribute__(x, key)]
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
            self._watch_entry(prefix + key, space, key, home)
            self._visit(prefix + key, space[key])

    def _watch_entry(self, name: str, space: Mapping[str, Any], key: str, home: Any) -> None:
        self._watch(name, partial(_entry, space, key), partial(_put_back, home, key))


@cache
def _mentions(code: CodeType) -> list[_Mention]:
    """The attributes, globals, imports and closures that it and its inner functions name."""
    instructions, found = list(dis.get_instructions(code)), []
    for k, instruction in enumerate(instructions):
        operation, name = instruction.opname, instruction.argval
        line = (instruction.positions and instruction.positions.lineno) or code.co_firstlineno
        if isinstance(name, CodeType):
            found += _mentions(name)
        elif instruction.opcode in dis.hasname or operation.endswith("_DEREF"):
            rest = instructions[k + 1 : k + 10] if name in _BY_NAME else []
            if _LITERAL_CALL.match("".join(f"{later.opname} " for later in rest)):
                operation = "STORE_ATTR" if name == "setattr" else "LOAD_ATTR"
                name = str(next(later.argval for later in rest if later.opname == "LOAD_CONST"))
            found.append(_Mention(operation, name, line))
    return found


def _assigned_by(cls: type) -> set[str]:
    codes = (value.__code__ for value in vars(cls).values() if isinstance(value, FunctionType))
    return {m.name for code in codes for m in _mentions(code) if m.instruction == "STORE_ATTR"}


def _is_restless(x: object) -> bool:
    """Clocks, random generators, iterators, files and the like."""
    named = isclass(x) or (callable(x) and hasattr(x, "__name__"))
    module = x.__name__ if ismodule(x) else getattr(x if named else type(x), "__module__", None)
    if module is None and (bound := getattr(x, "__self__", None)) is not None:
        return _is_restless(bound)
    package = (module or "builtins").partition(".")[0].lstrip("_")
    untrusted = package in sys.stdlib_module_names and package not in _TIMELESS.split()
    return untrusted or (module or "").startswith("numpy.random") or isinstance(x, Iterator)


def _entry(space: Mapping[str, Any], key: str) -> list[Any]:
    """In a list, which compares by identity first."""
    return [space.get(key, _ABSENT)]


def _put_back(home: Any, key: str, entry: list[Any]) -> None:
    if entry[0] is _ABSENT:
        del home[key]
    else:
        (setattr if isclass(home) else dict.__setitem__)(home, key, entry[0])


def _prune(attributes: dict[str, Any], names: set[str]) -> None:
    for name in attributes.keys() - names:
        del attributes[name]


def _refill(container: Any, items: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(items)


def _refill_array(array: np.ndarray, content: bytes) -> None:
    array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
