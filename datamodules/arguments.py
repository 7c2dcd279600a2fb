"""Lets a learner or a stream remember how it was made, so that it can be made again."""

import inspect
from typing import Any


def constructor_arguments(instance: object) -> dict[str, Any]:
    """Call it in a base class's constructor. It gives those of the outermost, by name.

    Lightning's `save_hyperparameters` would add those that a subclass fixes for its parent.
    """
    arguments: dict[str, Any] = {}
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back) and frame.f_code.co_name == "__init__":
        names, _, others, values = inspect.getargvalues(frame)
        if not names or values.get(names[0]) is not instance:
            break
        arguments = {name: values[name] for name in names[1:]} | (values[others] if others else {})
    return arguments
