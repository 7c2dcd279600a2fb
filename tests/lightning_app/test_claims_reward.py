from pathlib import Path

import pytest

from lightning_app.analysis.statistics import Interval
from lightning_app.studies.experiments.reward.comparisons import all_positive
from lightning_app.studies.lab import Lab
from tests.support import reproduced

SURE, UNSURE, WRONG = Interval(2, 1, 3), Interval(1, -1, 3), Interval(-2, -3, -1)


def test_every_claim_runs_and_untrained_networks_fail():
    claims = reproduced("reward")
    assert list(claims) == [str(number) for number in range(1, 14)]
    assert not any(claims[name]["control"]["passed"] for name in "1234567")
    assert claims["1"]["outcome"] == "not reproduced"
    assert claims["8"]["measured"]["ratio, no_context"] == pytest.approx([1] * 3, abs=0.3)


@pytest.mark.parametrize(
    ("differences", "full", "passed", "partly"),
    [
        ([SURE, SURE], False, True, False),
        ([SURE, WRONG], True, False, True),
        ([UNSURE], False, False, True),
        ([UNSURE], True, False, False),
        ([UNSURE, WRONG], False, False, False),
    ],
)
def test_a_comparison_needs_its_interval(differences, full, passed, partly):
    check = all_positive(Lab(Path(), full), dict(zip("ab", differences, strict=False)), "", {})
    assert (check.passed, bool(check.partly)) == (passed, partly)
