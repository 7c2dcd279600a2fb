"""Finds every Python value that some methods of an object can read.

It follows each name in their code: to attributes, globals and closures, and from there to further
functions and their names. What it meets must be of a kind that it understands.
"""

import builtins
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial
from inspect import getattr_static, isclass, ismodule
from operator import getitem, is_, setitem
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace.caches import INSTEAD_OF_A_CACHE, CachedFunction, fill_property
from lit_models.compiler.trace.libraries import CONSTANT_CLASSES, RESTLESS_NAMES, Libraries, Trust
from lit_models.compiler.trace.mentions import (
    BY_COMPUTED_NAME,
    Names,
    assigned_by,
    imports,
    mentions,
)
from lit_models.compiler.trace.slots import ABSENT, PLAIN, Slot

_CONSTRUCTORS = {"__init__", "__new__", "__post_init__"}
_NOT_IN_A_TIMESTEP = """__repr__ __del__ __getstate__ __setstate__ __reduce__ __reduce_ex__
__init_subclass__ __annotate__ __annotate_func__"""
_EVERY_MODULE = {"_modules", "children", "modules", "named_children", "named_modules"}
_EVERY_MODULE |= {"parameters", "named_parameters", "buffers", "get_submodule", *BY_COMPUTED_NAME}
_WRAPPERS = MethodType, partial, property, cached_property, staticmethod, classmethod
_MOST_ITEMS = 64  # A longer container is watched as a whole.


class Walk:
    """One pass over the values. Repeat it until `names` no longer grows."""

    def __init__(
        self,
        owners: Mapping[str, object],
        names: Names,
        libraries: Libraries,
        constants: tuple[type, ...],
    ) -> None:
        self._names, self.names = names, names.all
        self.slots: dict[str, Slot] = {}
        self.tokens: dict[str, Any] = {}
        """For each slot, all that a trace can depend on. Equal tokens give equal traces."""
        self.arrays: dict[str, Tensor | np.ndarray] = {}
        self.printing: list[dict[str, Any]] = []
        """The globals of the functions that mention `print`."""
        self.obstacle: Uncompilable | None = None
        self._owners, self._libraries, self._constants = owners.values(), libraries, constants
        self._classes = {cls for owner in self._owners for cls in type(owner).__mro__}
        self._home = {cls.__module__.partition(".")[0] for cls in self._classes}
        self._seen: dict[Hashable, tuple[str, object]] = {}
        self._waiting: deque[tuple[str, Any, str | None]] = deque(
            (*pair, None) for pair in owners.items()
        )
        while self._waiting:
            name, value, self._foreign = self._waiting.popleft()
            self.tokens[name] = self._visit(name, value)

    def _queue(self, name: str, value: Any) -> str:
        while name in self.tokens:  # Two modules may have globals of one name.
            name += "'"
        self.tokens[name] = None
        self._waiting.append((name, value, self._foreign))
        return name

    def _follow(self, slot: Slot) -> None:
        self.slots[self._queue(slot.name, slot.value)] = slot

    def _watch(self, name: str, read: Any, write: Any = None) -> Any:
        """Watch something about a value, such as its length."""
        slot = self.slots[f"{name} ({len(self.slots)})"] = Slot.of(
            name, read, write, by_equality=True
        )
        return slot.value

    def _is_new(self, key: Hashable, name: str, x: object) -> bool:
        is_new = key not in self._seen
        self._seen.setdefault(key, (name, x))
        return is_new

    def _refuse(self, name: str, reason: str = "", remedy: str = "") -> None:
        name = self._foreign or name
        self.obstacle = self.obstacle or Uncompilable(
            reason or f"it uses {name}, which can change unseen",
            remedy
            or "Take noise from now.noise and time from now.timestep, and keep the rest in "
            "numbers, lists or tensors",
            self._names.line_of(name),
        )

    def _visit(self, name: str, x: Any) -> Any:
        if _is_plain(x):
            return type(x), repr(x)
        if x is ABSENT or isinstance(x, (*CONSTANT_CLASSES, *self._constants)):
            return x if x is ABSENT or isinstance(x, CONSTANT_CLASSES) else type(x)
        if not self._is_new(id(x), name, x):
            return self._seen[id(x)][0]
        if isinstance(x, Tensor):
            return self._tensor(name, x)
        if isinstance(x, Enum):
            self._object(name, x)
            return type(x), x.name, repr(x)
        if isinstance(x, np.void) and not x.dtype.hasobject:  # A row of a structured array.
            return x.dtype, self._watch(name, x.tobytes)
        if isinstance(x, np.ndarray) and not x.dtype.hasobject:
            self.arrays[name] = x
            return x.dtype, x.shape, self._watch(name, x.tobytes, partial(_refill_array, x))
        if isinstance(x, _WRAPPERS):
            return self._wrapper(name, x)
        if isinstance(x, BuiltinFunctionType):
            return self._native_function(name, x)
        if isinstance(x, FunctionType):
            return self._function(name, x)
        if ismodule(x):
            return self._module(name, x)
        if isclass(x):
            return self._class(name, x, is_called=x not in self._classes)
        if isinstance(x, Iterator | np.ndarray) or not self._libraries.can_see_into(type(x)):
            self._refuse(name)
            return None
        self._object(name, x)
        is_container = isinstance(x, dict | list | tuple | set | frozenset | deque)
        return type(x), self._items(name, x) if is_container else None

    def _enters(self, name: str, module: str | None) -> bool:
        """Whether to follow this module's code. Another library's is blamed as a whole."""
        trust = self._libraries.of_module(module)
        if trust is Trust.UNKNOWN:
            self._refuse(name)
        if trust is Trust.FOLLOWED and (module or "").partition(".")[0] not in {*self._home, ""}:
            self._foreign = self._foreign or name
            return not self.obstacle
        return trust is Trust.FOLLOWED

    def _wrapper(self, name: str, wrapper: Any) -> Any:
        for key in "__func__", "__self__", "func", "args", "keywords", "fget":
            self._queue(name, part := getattr(wrapper, key, None))
            if isinstance(part, CachedFunction):  # No stand-in can take its place here.
                self._refuse(name, f"{name} wraps a cached function", INSTEAD_OF_A_CACHE)
        return type(wrapper)

    def _tensor(self, name: str, x: Tensor) -> Any:
        """Its numbers are read anew for each chunk, so only its form counts."""
        if x.layout != torch.strided:
            self._refuse(name, f"{name} is a sparse tensor", "Make it dense with to_dense()")
            return None
        self.arrays[name] = x
        self._watch(name, lambda: (x.data_ptr(), x.shape, x.stride()))
        self._attributes(name, vars(x), self.names, vars(x))
        if "grad" in self.names and x.is_leaf:
            self._follow(Slot.attribute(f"{name}.grad", x, "grad", writable=True))
        self._is_new(key := ("storage", x.untyped_storage().data_ptr()), name, x)
        form = x.shape, x.stride(), x.storage_offset(), x.untyped_storage().nbytes(), x.dtype
        return type(x), form, self._seen[key][0]

    def _items(self, name: str, x: Any) -> Any:
        self._watch(name, partial(_Identities, x), partial(_refill, x))
        for key in x if isinstance(x, dict) else ():
            if not _is_plain(key):
                self._queue(f"a key of {name}", key)
        if len(x) <= _MOST_ITEMS and isinstance(x, list):
            for k in range(len(x)):
                self._follow(Slot.of(f"{name}[{k}]", partial(_item, x, k), partial(setitem, x, k)))
        elif len(x) <= _MOST_ITEMS and isinstance(x, dict):
            for key in filter(partial(self._can_reach, x), x):
                self._follow(Slot.entry(f"{name}[{key!r}]", x, key, x))
        else:
            items = list(x.values() if isinstance(x, dict) else x)
            for k, item in enumerate(items):
                if not _is_plain(item):
                    self._queue(f"{name}[{k}]", item)
            plain = tuple(repr(item) for item in items if _is_plain(item))
            return len(x), plain, tuple(x) if isinstance(x, dict) else ()
        return tuple(x) if isinstance(x, dict) else len(x)

    def _can_reach(self, container: dict[Any, Any], key: Any) -> bool:
        """A learner may hold modules that its timestep does not use, such as metrics.

        Nor can it name a buffer that has a dot in its name.
        """
        registry = "_buffers" if isinstance(key, str) and "." in key else "_modules"
        is_registered = any(container is getattr(x, registry, None) for x in self._owners)
        return not is_registered or key in self.names or bool(_EVERY_MODULE & {*self._names.lines})

    def _native_function(self, name: str, function: Any) -> Any:
        owner = function.__self__
        if owner is not None and not ismodule(owner) and type(owner).__name__ != "PyCapsule":
            self._queue(name, owner)
        else:
            trust = self._libraries.of_module(function.__module__ or "torch")
            if trust is not Trust.LIBRARY or function.__name__ in RESTLESS_NAMES:
                self._refuse(name)
        return function.__qualname__

    def _function(self, name: str, function: FunctionType) -> Any:
        code, space = function.__code__, function.__globals__
        self._attributes(name, vars(function), self.names, vars(function))
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        if not self._enters(name, space.get("__name__")):
            if function.__name__ in RESTLESS_NAMES:
                self._refuse(name)
            if isinstance(registry := vars(function).get("registry"), Mapping):  # singledispatch
                self._queue(name, self._watch(name, lambda: tuple(registry.values())))
            return function
        self._watch(name, lambda: (function.__code__, function.__defaults__))
        self._names.add(code)
        for module, members, level in imports(code):
            with suppress(Exception):  # If the rule gets as far, it meets the error itself.
                self._queue(module or members[0], __import__(module, space, {}, members, level))
        for instruction, key, _ in mentions(code):
            if key.startswith("@"):  # What pytest adds to an assertion.
                continue
            if instruction.endswith("_GLOBAL") and self._is_new((id(space), key), key, space):
                self._follow(Slot.entry(key, space, key, space))
                if key not in space:
                    self._queue(key, vars(builtins).get(key))
                    self.printing += [space] * (key == "print")
        self._queue(name, (function.__defaults__, function.__kwdefaults__))
        for variable, cell in cells:
            if variable != "__class__" and self._is_new(id(cell), variable, cell):
                self._follow(Slot.attribute(variable, cell, "cell_contents", writable=True))
        return code

    def _module(self, name: str, module: Any) -> Any:
        if self._enters(name, module.__name__):
            names = self.names | self._by_computed_name(name, vars(module))
            self._attributes(name, vars(module), names, vars(module))
        elif module.__name__ in ("numpy", "torch", "builtins"):
            for key in sorted(self.names & RESTLESS_NAMES):
                if key in dir(module) and (module, key) != (torch, "random"):
                    self._refuse(f"{name}.{key}")
        return module.__name__

    def _class(self, name: str, cls: type, *, is_called: bool) -> Any:
        trusts = {base: self._libraries.of_class(base) for base in cls.__mro__}
        for base, trust in trusts.items():
            if trust is Trust.UNKNOWN:
                self._refuse(name)
            elif trust is Trust.FOLLOWED and (
                base.__module__ == "builtins" or self._enters(name, base.__module__)
            ):
                special = {k for k, v in vars(base).items() if _is_special_method(k, v)}
                names = (self.names | special) - _CONSTRUCTORS - {*_NOT_IN_A_TIMESTEP.split()}
                # No timestep calls the framework's hooks, such as `build`.
                hooks = [vars(b) for b in trusts if trusts[b] is Trust.FRAMEWORK]
                names |= self._by_computed_name(base.__name__, vars(base)).difference(*hooks)
                self._attributes(
                    base.__name__, vars(base), names | (_CONSTRUCTORS if is_called else set()), base
                )
        return cls

    def _by_computed_name(self, name: str, space: Mapping[str, Any]) -> set[str]:
        """The members of a class or a module that `getattr` and the like may reach."""
        if not self.names & BY_COMPUTED_NAME:
            return set()
        members: set[str] = self._watch(f"an attribute of {name}", partial(_members, space))
        return members

    def _object(self, name: str, x: object) -> None:
        cls, trusts = type(x), {base: self._libraries.of_class(base) for base in type(x).__mro__}
        if cls.__module__.startswith(("torch._ops", "typing")):
            return
        self._class(name, cls, is_called=False)
        for base, trust in trusts.items():
            is_open = trust is Trust.FOLLOWED and self.names & BY_COMPUTED_NAME
            reached = self.names | _members(vars(base)) if is_open else self.names
            for key in sorted(reached & vars(base).keys()):
                self._descriptor(name, x, key, vars(base)[key], trust)
        attributes, names = getattr(x, "__dict__", {}), set(self.names)
        libraries = [
            b for b in trusts if trusts[b] is Trust.LIBRARY and b not in (object, nn.Module)
        ]
        if any(base.__module__.startswith(("torch", "numpy", "einops")) for base in libraries):
            # Their code is not read, so any option may count.
            names |= {k for k in attributes if not (isinstance(x, nn.Module) and k[0] == "_")}
        elif self.names & BY_COMPUTED_NAME and trusts[cls] is not Trust.FRAMEWORK:
            # What a base class keeps for itself, such as a learner's trainer, changes all the time.
            bases = (base for base, trust in trusts.items() if trust is not Trust.FOLLOWED)
            own = frozenset().union(*map(assigned_by, bases)) - names
            names |= attributes.keys() - own
            prune = partial(_prune, attributes, own)
            self._watch(f"an attribute of {name}", lambda: attributes.keys() - own, prune)
        self._attributes(name, attributes, names, attributes)

    def _descriptor(self, name: str, x: object, key: str, member: Any, trust: Trust) -> None:
        if isinstance(member, cached_property) and trust is Trust.FOLLOWED and not self._foreign:
            if key in self.names:
                fill_property(x, key)
            if self._is_new((id(vars(x)), key), key, vars(x)):  # So that a trace cannot fill it.
                self._follow(Slot.entry(f"{name}.{key}", vars(x), key, vars(x)))
        elif isinstance(member, MemberDescriptorType):
            self._follow(Slot.attribute(f"{name}.{key}", x, key, writable=True))
        elif trust is Trust.FRAMEWORK and _is_active_property(x, key, member):
            self._follow(Slot.attribute(f"{name}.{key}", x, key, writable=False))

    def _attributes(self, name: str, space: Mapping[str, Any], names: set[str], home: Any) -> None:
        """Follow those of the names that are there, and watch for the others to appear."""
        for key in sorted(
            names & (space.keys() | (self._names.assigned if home is space else set()))
        ):
            if self._is_new((id(home), key), key, home):
                self._follow(Slot.entry(f"{name}.{key}", space, key, home))
        if self._is_new((id(home), None), name, home):
            absent = frozenset(names - space.keys())
            self._watch(f"an attribute of {name}", partial(_lacks, space, len(space), absent))


class _Identities:
    """A container's keys, or else its items. Those of a short list have slots of their own."""

    __slots__ = "items", "parts"

    def __init__(self, container: Any) -> None:
        self.items: Any = dict(container) if isinstance(container, dict) else list(container)
        is_short = len(container) <= _MOST_ITEMS
        if isinstance(container, dict):
            self.parts: Any = [*container, *(() if is_short else container.values())]
        else:
            is_slotted = is_short and isinstance(container, list)
            self.parts = [None] * len(container) if is_slotted else self.items

    def __ne__(self, other: Any) -> bool:
        return len(self.parts) != len(other.parts) or not all(map(is_, self.parts, other.parts))


def _is_plain(x: object) -> bool:
    """Whether its `repr` says all about it, for good."""
    if type(x) is tuple:
        return all(map(_is_plain, x))
    return isinstance(x, PLAIN) and not isinstance(x, Enum | np.void)


def _members(space: Mapping[str, Any]) -> set[str]:
    """The names in a class or a module, without Python's own."""
    return {key for key in space if not (key[0] == key[-1] == "_" or key == "_abc_impl")}


def _is_active_property(x: object, name: str, member: Any) -> bool:
    return isinstance(member, property) and getattr_static(x, name) is member


def _is_special_method(name: str, member: Any) -> bool:
    return name.startswith("__") and isinstance(member, FunctionType)


def _lacks(space: Mapping[str, Any], length: int, names: frozenset[str]) -> bool:
    return len(space) == length or space.keys().isdisjoint(names)


def _item(items: list[Any], place: int) -> Any:
    return getitem(items, place) if place < len(items) else ABSENT


def _prune(attributes: dict[str, Any], own: frozenset[str], known: set[str]) -> None:
    for name in attributes.keys() - own - known:
        del attributes[name]


def _refill(container: Any, earlier: _Identities) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(earlier.items)


def _refill_array(array: np.ndarray, content: bytes) -> None:
    array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
