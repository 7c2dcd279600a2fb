"""Storing any state so that it opens again without running code."""

import io
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from pathlib import PosixPath, PurePath
from typing import Any

import numpy as np
import torch
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

_ARRAY = "numpy.ndarray"
_HARMLESS: list[Any] = [
    np.ndarray,
    np.dtype,
    np.zeros(0).__reduce__()[0],
    np.float32(0).__reduce__()[0],
    *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdFDU"},
    *(date, datetime, timedelta, PosixPath),
]


class Unopened:
    """Stands for an object whose class a file names. Making the real one could run any code."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def storable(value: Any, left_out: Callable[[Any], None]) -> Any:
    """With tensors and Python's plain types alone. Anything else becomes None."""
    if isinstance(value, np.generic):
        return storable(value.item(), left_out)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcU":
        values = value.tolist() if value.dtype.kind == "U" else torch.tensor(value.copy())
        return {_ARRAY: values}
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().as_subclass(torch.Tensor)
    if isinstance(value, Mapping):
        return {storable(k, left_out): storable(v, left_out) for k, v in value.items()}
    if isinstance(value, tuple | set | frozenset | list | deque):
        kind = (
            tuple
            if isinstance(value, tuple)
            else set
            if isinstance(value, set | frozenset)
            else list
        )
        return kind(storable(item, left_out) for item in value)
    if isinstance(value, PurePath):
        return str(value)
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return value
    left_out(value)
    return None


def restored(value: Any) -> Any:
    """The reverse of `storable`, for arrays."""
    if isinstance(value, dict):
        return (
            np.asarray(value[_ARRAY])
            if value.keys() == {_ARRAY}
            else {k: restored(v) for k, v in value.items()}
        )
    return type(value)(map(restored, value)) if type(value) in (list, tuple) else value


def load_safely(content: bytes) -> Any:
    """A file of `torch.save`. NumPy's values are read, and other objects become `Unopened`."""
    with warnings.catch_warnings(action="ignore"), safe_globals(_HARMLESS):
        unknown = get_unsafe_globals_in_checkpoint(io.BytesIO(content))
        with safe_globals([(Unopened, name) for name in unknown]):
            return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def is_whole(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(is_whole, (*value, *value.values())))
    if isinstance(value, list | tuple | set):
        return all(map(is_whole, value))
    return not isinstance(value, Unopened) and value is not Unopened
