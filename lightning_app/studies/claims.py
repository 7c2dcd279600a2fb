"""What a paper claims, and what an experiment finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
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


class Outcome(StrEnum):
    REPRODUCED = "reproduced"
    PARTLY = "partly"
    CORRECTED = "corrected"
    NOT_TESTABLE = "not testable"
    NOT_REPRODUCED = "not reproduced"
    RUN_FAILED = "run failed"


MEANINGS = {
    Outcome.REPRODUCED: "The paper's statement holds, by the paper's protocol.",
    Outcome.PARTLY: "Some of it holds, or it holds only on a shortened run, on stand-in data or "
    "with parameters that we chose to make it hold.",
    Outcome.CORRECTED: "The paper has a misprint, and the corrected statement holds.",
    Outcome.NOT_TESTABLE: "It needs data that we lack.",
    Outcome.NOT_REPRODUCED: "We followed the protocol, and it does not hold.",
    Outcome.RUN_FAILED: "Our run diverged or broke.",
}


@dataclass
class Control:
    """The claim's own criterion, applied to something that should fail it."""

    name: str
    """Such as "the untrained network"."""
    passed: bool | np.bool
    summary: str
    """What was measured, in words and with units."""


@dataclass
class Verdict:
    passed: bool | np.bool | None
    """Whether the stated criterion was met. None if the claim was not run."""
    measured: dict[str, Any]
    """Under each label a number, text, or an array with a number for each seed."""
    finding: str = ""
    summary: str = ""
    """What was measured, in a sentence or two with units. The manual's tables show it."""
    control: Control | None = None
    called: Outcome | None = None
    """The outcome, where it does not follow from `passed`. `finding` then says why."""

    @property
    def met(self) -> bool | None:
        return None if self.passed is None else bool(self.passed)

    @property
    def outcome(self) -> Outcome | None:
        if self.called or self.passed is None:
            return self.called
        if not self.passed:
            return Outcome.NOT_REPRODUCED
        # A criterion that the control meets too has shown little.
        return Outcome.PARTLY if self.control and self.control.passed else Outcome.REPRODUCED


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
