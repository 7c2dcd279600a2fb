"""The Python values that a trace depends on, so that a change in any of them is noticed."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import compress
from operator import call, is_not
from threading import RLock
from typing import Any

import numpy as np
from torch import Tensor

from lit_models.compiler.refusal import Uncompilable
from lit_models.compiler.trace import caches, stand_ins
from lit_models.compiler.trace.libraries import Libraries
from lit_models.compiler.trace.mentions import Names
from lit_models.compiler.trace.slots import Slot
from lit_models.compiler.trace.symbols import LARGEST_WHOLE, Guarding
from lit_models.compiler.trace.walk import Walk

_LOCK = RLock()
"""Rules may share globals, in which a trace puts stand-ins that no other thread must note."""


class PythonValues:
    """All that some methods of some objects can read, as it is now."""

    def __init__(
        self,
        owners: Mapping[str, object],
        methods: Iterable[str],
        libraries: Libraries,
        constants: tuple[type, ...] = (),
    ) -> None:
        """`owners` has them by name. Instances of `constants` are taken never to change."""
        self._names, known = Names(methods), 0
        with _LOCK:
            while known != len(self._names):  # New code brings new names, which may lead further.
                known = len(self._names)
                walk = Walk(owners, self._names, libraries, constants)
        self._walk, self.names, self.obstacle = walk, self._names.all, walk.obstacle
        self.arrays = walk.arrays
        """The tensors and NumPy arrays, by their names."""
        self.numbers = {name: slot for name, slot in walk.slots.items() if _can_be_input(slot)}
        self.use_as_inputs(())

    def use_as_inputs(self, names: Collection[str]) -> None:
        """Let these numbers change freely, as far as they are there. Symbols stand in for them."""
        self.inputs = {name: slot for name, slot in self.numbers.items() if name in names}
        fixed = [slot for name, slot in self._walk.slots.items() if name not in self.inputs]
        # `step` looks at all of them in each call, and most still hold the very same object.
        self._by_equality = [x for x in fixed if x.by_equality and not isinstance(x.value, bool)]
        self._by_identity = [x for x in fixed if not x.by_equality or isinstance(x.value, bool)]
        self._reads = [slot.read for slot in self._by_identity]
        self._held = [slot.value for slot in self._by_identity]
        kinds = {name: type(slot.value) for name, slot in self.inputs.items()}
        self.key: tuple[Any, ...] = tuple((self._walk.tokens | kinds).items())
        """Values with equal keys give equal traces."""

    def input_values(self) -> dict[str, Any]:
        with _LOCK:
            return {_formula(name): slot.read() for name, slot in self.inputs.items()}

    def changed(self) -> str | None:
        """The name of a value that the trace took for a constant, and that has changed."""
        with _LOCK:
            for slot in self.inputs.values():
                if type(now := slot.read()) is not type(slot.value) or not _is_small(now):
                    return slot.name
            replaced = compress(self._by_identity, map(is_not, map(call, self._reads), self._held))
            return next((x.name for x in (*replaced, *self._by_equality) if x.differs()), None)

    def differences(self, other: "PythonValues") -> list[str]:
        """The names of what both have, with different values."""
        ours, theirs = self._walk.tokens, other._walk.tokens
        return [name for name, token in ours.items() if theirs.get(name, token) != token]

    def name_of(self, tensor: Tensor) -> str | None:
        """The name of a tensor that shares this one's storage."""
        address = tensor.untyped_storage().data_ptr()
        tensors = ((name, x) for name, x in self.arrays.items() if isinstance(x, Tensor))
        return next(
            (name for name, x in tensors if x.untyped_storage().data_ptr() == address), None
        )

    def line_of(self, name: str) -> str:
        return self._names.line_of(name)

    @contextmanager
    def left_unchanged(self) -> Iterator[None]:
        """Undo any change that is made meanwhile, and refuse the code that made it."""
        with _LOCK:
            for slot in self.inputs.values():
                slot.value = slot.read()
            try:
                yield
            finally:  # Also after an error, which something that it kept may have caused.
                changed = [slot for slot in self._walk.slots.values() if slot.differs()]
                for slot in changed:
                    if slot.write and slot.differs():
                        slot.write(slot.value)
                if changed:
                    name = min(changed, key=lambda slot: not self.line_of(slot.name)).name
                    remedy = "Keep what changes in declared state"
                    raise Uncompilable(f"it changes {name}", remedy, self.line_of(name))

    @contextmanager
    def stand_ins(self, guarding: Guarding, symbolic: bool) -> Iterator[None]:
        """Put stand-ins for `math`, `print`, caches and the inputs in the rule's own slots.

        Unless it is `symbolic`, the inputs keep their values, and guards pin the trace to those.
        """
        slots = self._walk.slots.values()
        pairs: list[tuple[Slot, Any]] = [
            (s, stand_ins.FOR_MATH[id(s.value)]) for s in slots if _holds_math(s)
        ]
        pairs += [(s, caches.stand_in(s.value)) for s in slots if _holds_a_cache(s)]
        for space in self._walk.printing:
            pairs.append((Slot.entry("print", space, "print", space), stand_ins.for_print()))
        for name, slot in self.inputs.items():
            symbol = guarding.symbol(_formula(name), slot.value, is_clocked=False)
            pairs.append((slot, symbol if symbolic else symbol.pinned()))
        for slot, stand_in in pairs:
            slot.write(stand_in)  # type: ignore[misc]
        try:
            yield
        finally:
            for slot, stand_in in pairs:
                if slot.read() is stand_in:
                    slot.write(slot.value)  # type: ignore[misc]


def _formula(name: str) -> str:
    return f"the value of {name}"  # No counter has such a name.


def _holds_math(slot: Slot) -> bool:
    return slot.write is not None and id(slot.value) in stand_ins.FOR_MATH


def _holds_a_cache(slot: Slot) -> bool:
    return slot.write is not None and isinstance(slot.value, caches.CachedFunction)


def _can_be_input(slot: Slot) -> bool:
    is_number = type(slot.value) in (int, float) or isinstance(slot.value, np.floating | np.int64)
    return is_number and slot.write is not None and _is_small(slot.value)


def _is_small(number: Any) -> bool:
    return not isinstance(number, int | np.integer) or abs(int(number)) <= LARGEST_WHOLE
