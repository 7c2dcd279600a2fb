"""Tells a rule's own code from the framework that runs it."""

import re
import sys
import traceback

from datamodules.environment import World
from lit_models.blueprint import Blueprint
from lit_models.compiler.trace.libraries import Libraries
from lit_models.compiler.trace.python_values import PythonValues
from lit_models.synapses.group import Synapses

_METHODS = "respond", "plasticity", "measure"
_OF_ENVIRONMENT = "reset", "step", "episode_steps"
_CONSTANTS = Blueprint, Synapses, World
_FRAMEWORK = re.compile(
    r"impression|(pytorch_lightning|lightning_fabric|lightning_utilities"
    r"|datamodules\.(stream|environment)"
    r"|lit_models\.(learner|framework|shortcuts|observer|rule|synapses|engine|compiler))(\..+)?"
)
_LIBRARIES = Libraries(_FRAMEWORK.fullmatch)


def python_values(rule: object, environment: object = None) -> PythonValues:
    """All the Python values that a timestep of the rule, and of its world, can read."""
    if environment is None:
        return PythonValues({"self": rule}, _METHODS, _LIBRARIES, _CONSTANTS)
    owners = {"self": rule, "the environment": environment}
    return PythonValues(owners, (*_METHODS, *_OF_ENVIRONMENT), _LIBRARIES, _CONSTANTS)


def names_in_respond(rule: object) -> set[str]:
    """The attributes and globals that `respond`, and all that it calls, mention."""
    return PythonValues({"self": rule}, ["respond"], _LIBRARIES, _CONSTANTS).names


def current_line() -> str:
    """The file and line of the rule that is being run."""
    return _LIBRARIES.line_in(list(traceback.walk_stack(sys._getframe())))


def line_of_error(error: BaseException, rule: object) -> str:
    """The file and line of the rule at which an error was raised, or else where it begins."""
    frames = list(traceback.walk_tb(error.__traceback__))
    code = getattr(getattr(rule, "respond", None), "__code__", line_of_error.__code__)
    return _LIBRARIES.line_in(frames[::-1]) or f"{code.co_filename}, line {code.co_firstlineno}"
