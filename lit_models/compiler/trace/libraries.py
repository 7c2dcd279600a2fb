"""Which code the compiler takes on trust, which it follows, and which it cannot know."""

import argparse
import logging
import operator
import sys
import types
from collections import OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Callable
from enum import Enum, auto
from functools import cache

_TIMELESS = """abc bisect builtins cmath collections contextlib copy dataclasses enum functools
heapq itertools logging math numbers operator statistics types typing warnings"""
"""The parts of the standard library whose answers depend on their arguments alone."""
_TRUSTED_PACKAGES = "torch", "numpy", "einops"
"""What these compute from tensors reaches the tracer, and the rest depends on their arguments."""
_RESTLESS = "open input id eval exec globals locals __import__ breakpoint"
_RESTLESS += " load loadtxt genfromtxt fromfile memmap random seed initial_seed"
RESTLESS_NAMES = frozenset(_RESTLESS.split())
"""The members of trusted modules whose answers do not depend on their arguments alone."""

_TRANSPARENT = {object, dict, list, tuple, set, frozenset, deque, OrderedDict, defaultdict}
_TRANSPARENT |= {types.SimpleNamespace, *argparse.Namespace.__mro__, type(cache(int))}
"""Classes of the standard library whose instances show all that they hold."""
CONSTANT_CLASSES = (
    logging.Logger,
    operator.itemgetter,
    type(namedtuple("Row", "field").field),  # type: ignore[attr-defined]
    types.GenericAlias,
    types.UnionType,
    types.GetSetDescriptorType,
    types.MemberDescriptorType,
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
)
"""Nothing that can change in these changes a result."""


class Trust(Enum):
    FOLLOWED = auto()
    """Python code whose names are followed: the rule's, and any other library's."""
    LIBRARY = auto()
    FRAMEWORK = auto()
    """What runs the rule. Of its objects, only the attributes that the rule names count."""
    UNKNOWN = auto()
    """It can change unseen: clocks, random generators, files, and native code."""


class Libraries:
    """It goes by the names of packages, since those are the same wherever they are installed."""

    def __init__(self, is_framework: Callable[[str], object]) -> None:
        self._is_framework = is_framework

    def of_module(self, module: str | None) -> Trust:
        if module is None:  # As after `exec`.
            return Trust.FOLLOWED
        package = module.partition(".")[0]
        if self._is_framework(module):
            return Trust.FRAMEWORK
        if module.startswith("torch.optim"):  # A schedule's rate is a number in a list.
            return Trust.FOLLOWED
        if package in _TRUSTED_PACKAGES:
            return Trust.UNKNOWN if module.startswith("numpy.random") else Trust.LIBRARY
        if package in sys.stdlib_module_names:
            return Trust.LIBRARY if package.lstrip("_") in _TIMELESS.split() else Trust.UNKNOWN
        return Trust.FOLLOWED

    def of_class(self, cls: type) -> Trust:
        """The trust in the code of this one class, without its bases."""
        if cls.__module__ == "builtins" and not _is_native(cls):  # It was made by `exec`.
            return Trust.FOLLOWED
        trust = Trust.LIBRARY if cls in _TRANSPARENT else self.of_module(cls.__module__)
        return Trust.UNKNOWN if trust is Trust.FOLLOWED and _is_native(cls) else trust

    def can_see_into(self, cls: type) -> bool:
        """Whether all that an instance holds is in its attributes and its items."""
        for base in cls.__mro__:
            trust, package = self.of_class(base), base.__module__.partition(".")[0]
            is_abstract = package in ("abc", "typing") or base.__module__ == "collections.abc"
            is_plain = base in _TRANSPARENT or is_abstract or package in _TRUSTED_PACKAGES
            if trust is Trust.UNKNOWN or (trust is Trust.LIBRARY and not is_plain):
                return False
        return True

    def line_in(self, frames: list[tuple[types.FrameType, int]]) -> str:
        """The file and line of the first frame whose code is followed, if there is one."""
        for frame, line in frames:
            if self.of_module(frame.f_globals.get("__name__")) is Trust.FOLLOWED:
                return f"{frame.f_code.co_filename}, line {line}"
        return ""


def _is_native(cls: type) -> bool:
    methods = types.WrapperDescriptorType, types.MethodDescriptorType
    return any(isinstance(x, methods) and x.__objclass__ is cls for x in vars(cls).values())
