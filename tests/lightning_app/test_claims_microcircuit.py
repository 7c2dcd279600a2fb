from pathlib import Path

import numpy as np
import pytest

from lightning_app.studies.claims import Outcome
from lightning_app.studies.experiments.microcircuit import digits
from tests.support import reproduced, write_mnist


def test_every_claim_runs_and_every_control_fails():
    claims = reproduced("microcircuit", write_mnist(Path("data")))
    assert list(claims) == ["S1", "1", "T", "2", "3", "3a", "3b", "3c"]
    assert not any(claim["control"]["passed"] for claim in claims.values())
    # These two need little training. The others have had too little, or only random images.
    assert [name for name, claim in claims.items() if claim["passed"]] == ["1", "T"]
    assert claims["3a"]["outcome"] == Outcome.NOT_REPRODUCED
    assert {"association", "regression_traces"} <= {path.stem for path in Path("out").glob("*.png")}


@pytest.mark.parametrize(
    ("error", "control", "passes", "passed", "outcome"),
    [
        (2.0, 11.0, 40, True, Outcome.REPRODUCED),
        (2.0, 2.0, 40, True, Outcome.PARTLY),
        (3.0, 11.0, 40, False, Outcome.NOT_REPRODUCED),
        (2.0, 11.0, 10, True, Outcome.PARTLY),
        (3.0, 11.0, 10, False, Outcome.PARTLY),
        (9.0, 11.0, 10, False, Outcome.NOT_REPRODUCED),
    ],
)
def test_a_shortened_run_on_digits_is_at_best_partly(error, control, passes, passed, outcome):
    errors = [level + np.array([-0.05, 0.05]) for level in (error, control)]
    verdict = digits.FROZEN.verdict(errors, passes, {})
    assert (verdict.met, verdict.outcome) == (passed, outcome)
