"""A place that holds a Python value: an attribute, a global, an item, or an array's content."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from inspect import isclass
from numbers import Number
from types import EllipsisType, MethodType, NoneType, NotImplementedType
from typing import Any

import numpy as np
import torch

PLAIN = (
    *(
        NoneType,
        NotImplementedType,
        EllipsisType,
        Number,
        str,
        bytes,
        range,
        slice,
        Enum,
        np.generic,
        np.dtype,
    ),
    *(torch.dtype, torch.device, torch.layout, torch.memory_format, torch.finfo, torch.iinfo),
)
"""Values that cannot change, though a slot can be given another."""
ABSENT = object()


@dataclass(slots=True)
class Slot:
    name: str
    read: Callable[[], Any]
    value: Any
    write: Callable[[Any], object] | None = None
    by_equality: bool = False
    """Whether `read` makes a new object each time."""

    @classmethod
    def of(cls, name: str, read: Any, write: Any = None, *, by_equality: bool = False) -> "Slot":
        return cls(name, read, read(), write, by_equality)

    @classmethod
    def entry(cls, name: str, space: Mapping[Any, Any], key: Any, home: Any) -> "Slot":
        """An entry of a dictionary. `home` is the class whose dictionary it is, or it itself."""
        read = partial((type(space) if isclass(home) else dict).get, space, key, ABSENT)
        return cls.of(name, read, partial(_put, home, key))

    @classmethod
    def attribute(cls, name: str, owner: object, key: str, *, writable: bool) -> "Slot":
        write = partial(_set_attribute, owner, key) if writable else None
        return cls.of(name, partial(_attribute, owner, key), write, by_equality=not writable)

    def differs(self) -> bool:
        if (now := self.read()) is self.value:
            return False
        if type(now) is not type(self.value):
            return True
        try:
            return not (self.by_equality or isinstance(now, (*PLAIN, MethodType))) or bool(
                now != self.value
            )
        except (RuntimeError, ValueError):  # Another array has taken an array's place.
            return True


def _attribute(owner: object, key: str) -> Any:
    try:
        return object.__getattribute__(owner, key)
    except (AttributeError, RuntimeError, ValueError):
        return ABSENT


def _set_attribute(owner: object, key: str, value: Any) -> None:
    if value is ABSENT:
        object.__delattr__(owner, key)
    else:
        object.__setattr__(owner, key, value)


def _put(home: Any, key: Any, value: Any) -> None:
    if value is not ABSENT:
        (setattr if isclass(home) else dict.__setitem__)(home, key, value)
    elif isclass(home):
        delattr(home, key)
    else:
        del home[key]
