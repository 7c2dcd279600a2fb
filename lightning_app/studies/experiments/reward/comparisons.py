"""Criteria that ask several differences to be above zero."""

from typing import Any

from lightning_app.analysis.statistics import Interval
from lightning_app.studies.assessment import Assessment
from lightning_app.studies.lab import Lab


def all_positive(
    lab: Lab, differences: dict[str, Interval], summary: str, measured: dict[str, Any]
) -> Assessment:
    """With fewer seeds than the thesis's 20, an interval that spans zero refutes nothing."""
    unsure = [name for name, difference in differences.items() if difference.low <= 0]
    hopeful = not lab.full and all(difference.mean > 0 for difference in differences.values())
    partly = unsure and (hopeful or len(unsure) < len(differences))
    reason = "Every mean leans the thesis's way, but these" if hopeful else "These"
    reason += f" seeds do not establish {', nor '.join(unsure)}."
    return Assessment(not unsure, summary, measured, reason if partly else "")
