"""Tells a rule's own code from the framework that runs it."""

import re
import sys
import traceback

from lit_models.blueprint import Blueprint
from lit_models.compiler.trace.libraries import Libraries
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.synapses.group import Synapses

_METHODS = "respond", "plasticity", "measure"
_FRAMEWORK = re.compile(
    r"impression|(pytorch_lightning|lightning_fabric|lightning_utilities"
    r"|lit_models\.(learner|framework|shortcuts|observer|rule|synapses|engine|compiler))(\..+)?"
)
_LIBRARIES = Libraries(_FRAMEWORK.fullmatch)


def python_values(rule: object) -> PythonValues:
    """All the Python values that a timestep of the rule can read."""
    return PythonValues(rule, _METHODS, _LIBRARIES, constants=(Blueprint, Synapses))


def current_line() -> str:
    """The file and line of the rule that is being run."""
    return _LIBRARIES.line_in(list(traceback.walk_stack(sys._getframe())))


def line_of_error(error: BaseException, rule: object) -> str:
    """The file and line of the rule at which an error was raised, or else where it begins."""
    frames = list(traceback.walk_tb(error.__traceback__))
    code = getattr(getattr(rule, "respond", None), "__code__", line_of_error.__code__)
    return _LIBRARIES.line_in(frames[::-1]) or f"{code.co_filename}, line {code.co_firstlineno}"
