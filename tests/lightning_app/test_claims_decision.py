import numpy as np

from lightning_app.studies.experiments.decision.recovery import Recovery
from tests.support import reproduced


def test_every_claim_runs_and_barely_trained_circuits_meet_none():
    claims = reproduced("decision")
    assert list(claims) == ["1", "3a", "2", "3b", "4", "5a", "5b", "5c", "5d", "6"]
    assert not any(claim["passed"] or claim["control"]["passed"] for claim in claims.values())


def test_recovery_is_within_half_a_point():
    accuracy = np.array([[0.6, 0.79, 0.796], [0.6, 0.8, np.nan], [0.6, 0.7, 0.794]])
    recovery, before = (
        Recovery(np.array([0, 10, 20]), accuracy, accuracy, accuracy),
        np.full(3, 0.8),
    )
    assert recovery.time(before).tolist() == [20, 10, np.inf]
    assert recovery.least_time(before).tolist() == [20, 10, 20]
