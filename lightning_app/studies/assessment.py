"""A criterion's result, and the verdict that a claim's and its control's make together."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lightning_app.studies.claims import Control, Outcome, Verdict


class Assessment(NamedTuple):
    passed: bool | np.bool
    summary: str
    measured: dict[str, Any]
    partly: str = ""
    """Why the outcome is "partly", if it is."""


def verdict(
    claim: Assessment, control_name: str, control: Assessment, finding: str = ""
) -> Verdict:
    return Verdict(
        claim.passed,
        claim.measured,
        f"{claim.partly} {finding}".strip(),
        claim.summary,
        Control(control_name, control.passed, control.summary),
        Outcome.PARTLY if claim.partly else None,
    )


def listed(values: ArrayLike, style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in np.ravel(values))
