"""What a paper claims, and what an experiment finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lightning_app.studies.lab import Lab


@dataclass(frozen=True)
class Claim:
    id: str
    claim: str
    criterion: str
    paper: str
    """What the paper reports."""


@dataclass
class Verdict:
    passed: bool | np.bool | None
    """None if the claim was not run."""
    measured: dict[str, Any]
    """Under each label a number, text, or an array with a number for each seed."""
    finding: str = ""

    @property
    def outcome(self) -> bool | None:
        return None if self.passed is None else bool(self.passed)


@dataclass
class Findings:
    verdicts: dict[str, Verdict]
    scale: str
    figures: dict[str, "Figure"] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    title: str
    claims: Sequence[Claim]
    run: Callable[["Lab"], Findings]
    full_minutes: float
    """About how long `--full` takes on two cores."""
    needs: str | None = None
    """Its data, as a path within the data folder."""


@dataclass(frozen=True)
class Paper:
    title: str
    citation: str
    experiments: Sequence[Experiment]
