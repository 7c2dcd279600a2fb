"""The one error that users see without a traceback, and the checks on options that raise it."""

import math
from collections.abc import Sequence


class InputError(Exception):
    """A mistake in a file or an option. The message names it, the cause and the fix."""


def check_range(
    option: str,
    value: float | Sequence[float],
    *,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
) -> None:
    """Refuse a number, or any of a list of numbers, that is not finite and within the bounds."""
    values = value if isinstance(value, Sequence) else [value]
    if any(isinstance(number, str) or getattr(number, "ndim", 0) > 1 for number in values):
        raise InputError(f"--{option} is not a number.\nGive one, and pass other options by name.")
    if not values:
        raise InputError(f"--{option} is an empty list.\nGive it at least one value.")
    for number in values:
        if not (
            -math.inf < number < math.inf
            and (least is None or number >= least)
            and (above is None or number > above)
            and (most is None or number <= most)
        ):
            bounds = {"at least": least, "above": above, "at most": most}
            wanted = " and ".join(f"{k} {v:,}" for k, v in bounds.items() if v is not None)
            raise InputError(f"--{option} is {number}.\nGive a finite number that is {wanted}.")
