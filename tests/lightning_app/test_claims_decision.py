"""The report on decisions.

Circuits that are trained for a moment meet no criterion, and would not even if it were wrong. So
each criterion also gets made-up results like the thesis's, and the same with one thing amiss.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from lightning_app.studies.experiments.decision import (
    integration,
    lesions,
    local,
    parallel,
    relearning,
)
from lightning_app.studies.experiments.decision.recovery import Recovery
from tests.support import reproduced

SPREAD = np.linspace(0.99, 1.01, 4)
"""How four networks differ."""
BEFORE = np.full(4, 0.8)
"""Their accuracy before a lesion."""


def test_every_claim_runs_and_barely_trained_circuits_meet_none():
    claims = reproduced("decision")
    assert list(claims) == ["1", "3a", "2", "3b", "4", "5a", "5b", "5c", "5d", "6"]
    assert {(c["passed"], c["control"]["passed"]) for c in claims.values()} == {(False, False)}


def holding(kind, **results):
    """An experiment's object with these results, in place of those that it would measure."""
    study = kind.__new__(kind)
    vars(study).update(results)
    return study


def integrates(slope_power=1, variance_power=1, accuracy=0.8, slowest=0.0):
    levels, timesteps = np.linspace(-0.5, 0.5, 11), np.arange(1, 51)
    times = np.outer(SPREAD, 100 - 90 * np.abs(np.abs(levels) - slowest))
    behaviour = SimpleNamespace(
        levels=levels,
        times=times,
        by_coherence=lambda values: values,
        accuracy=accuracy * SPREAD,
        missed=np.zeros(4),
    )
    slopes = np.outer(SPREAD, levels**slope_power)
    variance = np.outer(SPREAD, timesteps**variance_power)
    study = holding(integration._Integrator, behaviour=behaviour, slopes=slopes, variance=variance)
    return study.integrates()


def is_one_dimensional(explained=0.7, tracking=0.95):
    results = {"explained": explained * SPREAD[:, None], "tracking": tracking * SPREAD}
    return holding(integration._Integrator, **results).one_dimensional()


def lesions_hurt(sensitivities=(12, 10, 8, 5, 3), times=(100, 120, 140, 300, 400), missed=0.1):
    tests = [
        SimpleNamespace(
            psychometric=lambda sensitivity=sensitivity: (np.zeros(4), sensitivity * SPREAD),
            time=time * SPREAD,
            missed=missed * SPREAD,
            accuracy=BEFORE,
        )
        for sensitivity, time in zip(sensitivities, times, strict=True)
    ]
    return lesions._hurts(tests)


def loses_attractor(alphas=(0.5, -1, -3, -10, -20)):
    reduced = [
        [SimpleNamespace(criterion=value, top_eigenvalue=1.0) for value in alpha * SPREAD]
        for alpha in alphas
    ]
    return lesions._loses_attractor(reduced)


def damage_is_hidden(harmed=1, time=150, alpha_when_hidden=1, alpha_when_harmed=-1):
    is_harmed = np.arange(8).reshape(2, 4) < harmed
    study = holding(
        parallel._Lesions,
        before=SimpleNamespace(accuracy=BEFORE, time=np.full(4, 100)),
        accuracy=np.where(is_harmed, 0.6, 0.79),
        alpha=np.where(is_harmed, alpha_when_harmed, alpha_when_hidden),
        time=np.outer([time, time], SPREAD),
        missed=np.zeros((2, 4)),
    )
    return study.are_hidden()


def recovery(at, onset=0.6, alpha=1.0, relapse=np.inf):
    """Networks that have their former accuracy from about trial `at` until `relapse`."""
    trials = np.arange(5_001)
    recovered = (trials >= at * SPREAD[:, None]) & (trials < relapse)
    accuracy = np.where(recovered, BEFORE[:, None], onset)
    return Recovery(trials, accuracy, np.zeros_like(accuracy), np.full_like(accuracy, alpha))


def relearning_study(smaller=(50, 100, 200), first_training=1_000):
    return holding(
        relearning._Relearning,
        before=BEFORE,
        soon=500,
        sustained=recovery(300),
        smaller=[recovery(at) for at in smaller],
        first=first_training * SPREAD,
        stale=BEFORE,
        reservation="",
    )


def relearns_fast(at=300, **options):
    return relearning_study().is_fast(recovery(at, **options))


def intermittent_is_slower(at=2_000):
    return relearning_study().is_slower(recovery(at))


def grows_but_beats_training(**options):
    return relearning_study(**options).grows_but_beats_training(recovery(300))


def outlasts_training(at=2_000):
    return relearning_study().outlasts_training(recovery(at))


def rflo_relearns(strong_onset=0.55, first_training=3_000, relapse=np.inf):
    lesioned = [recovery(300, onset=0.7), recovery(600, onset=strong_onset, relapse=relapse)]
    return local._relearns(recovery(0), recovery(first_training), lesioned)


AMISS = {
    integrates: [{"slope_power": 9}, {"variance_power": 4}, {"accuracy": 0.75}, {"slowest": 0.1}],
    is_one_dimensional: [{"explained": 0.6}, {"tracking": 0.9}],  # The worst network is below.
    lesions_hurt: [
        {"sensitivities": (12, 13, 8, 5, 3)},
        {"times": (100, 90, 90, 300, 400)},
        {"times": (100, 300, 300, 200, 200)},
        {"missed": 0.6},
    ],
    loses_attractor: [
        {"alphas": (-0.5, -1, -3, -10, -20)},
        {"alphas": (0.5, -1, -3, 1, -20)},
        {"alphas": (0.5, -1, -3, -10, 1)},
    ],
    damage_is_hidden: [
        {"harmed": 4},
        {"time": 100},
        {"alpha_when_hidden": -1},
        {"alpha_when_harmed": 1},
    ],
    relearns_fast: [{"at": 500}, {"relapse": 900}, {"alpha": -1.0}],
    intermittent_is_slower: [{"at": 850}],
    grows_but_beats_training: [{"smaller": (600, 500, 400)}, {"first_training": 250}],
    outlasts_training: [{"at": 900}],
    rflo_relearns: [{"strong_onset": 0.75}, {"first_training": 500}, {"relapse": 4_500}],
}


@pytest.mark.parametrize("criterion", AMISS, ids=lambda criterion: criterion.__name__)
def test_a_criterion_is_met_by_results_like_the_published_and_by_none_with_a_flaw(criterion):
    assert criterion().passed
    assert [flaw for flaw in AMISS[criterion] if criterion(**flaw).passed] == []


def test_recovery_is_within_half_a_point():
    accuracy = np.array([[0.6, 0.79, 0.796], [0.6, 0.8, np.nan], [0.6, 0.7, 0.794]])
    found = Recovery(np.array([0, 10, 20]), accuracy, accuracy, accuracy)
    before = np.full(3, 0.8)
    assert found.time(before).tolist() == [20, 10, np.inf]
    assert found.least_time(before).tolist() == [20, 10, 20]
