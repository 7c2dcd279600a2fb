"""Fig. 6.6: inactivation and relearning under a local rule."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.callbacks.inactivation import Event
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.experiments.decision.recovery import MARGIN, Recovery, follow, restarted
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import inactivate

_CONFIG, _COLORS = "rflo_weak_input", {0: plots.GREY, 40: plots.ORANGE, 75: plots.PURPLE}
_POINTS = [0, 100, 200, 300, 500, 750, *range(1_000, 4_000, 500), *range(4_000, 5_001, 250)]


def _late(recovery: Recovery) -> np.ndarray:
    return np.asarray(recovery.accuracy[:, recovery.trials >= 0.8 * recovery.trials[-1]].mean(1))


def _relearns(intact: Recovery, first: Recovery, lesioned: list[Recovery]) -> Assessment:
    # RFLO's accuracy wanders by several points, so one validation would be an arbitrary goal.
    level = intact.accuracy.mean(1)
    onset = np.array([recovery.accuracy[:, 0] for recovery in (intact, *lesioned)])
    hurt = all(interval(step).high < 0 for step in np.diff(onset, axis=0))
    times, training = [each.least_time(level) for each in lesioned], first.least_time(level)
    back = all(np.isfinite(np.median(each.time(level))) for each in lesioned)
    # Relearning is followed for fewer trials, so only that many of the training can count.
    horizon = intact.trials[-1]
    sooner = all(interval(training.clip(max=horizon) - time).low > 0 for time in times)
    gaps = [interval(100 * (_late(each) - _late(intact))) for each in lesioned]
    lasts = all(gap.low >= -100 * MARGIN for gap in gaps)
    doubts = {
        "it is not clearly faster than the first training after both": sooner,
        "it does not stay within half a point": lasts,
    }
    reason = (
        "It holds with starting weights that we chose for it."
        if sooner and lasts
        else "The lesions hurt and accuracy returns, but "
        + ", and ".join(text for text, holds in doubts.items() if not holds)
        + "."
    )
    weak, strong = (interval(100 * (onset[0] - row)) for row in onset[1:])
    return Assessment(
        hurt and back and sooner and lasts,
        f"The lesions cost {weak:.0f} and {strong:.0f} points. Recovery takes at least "
        f"{interval(times[0]):.0f} and {interval(times[1]):.0f} trials, and the first training "
        f"{interval(training):.0f}. At the end, accuracy differs from the intact twin's by "
        f"{gaps[0]:+.1f} and {gaps[1]:+.1f} points.",
        {f"accuracy with {p}% silenced": row for p, row in zip(_COLORS, onset, strict=True)}
        | {
            "trials to recover from 40%": times[0],
            "trials to recover from 75%": times[1],
            "trials of the first training": training,
        },
        reason if hurt and back else "",
    )


def _run(lab: Lab) -> Findings:
    start, points = common.trained(lab, _CONFIG), lab.scaled(_POINTS, _POINTS, [0, 4])
    before = common.Behaviour(start, "val").accuracy

    def relearn(percent: int, points: list[int], plasticity: bool = True) -> Recovery:
        event = {"population": "P1", "share": percent / 100, "plasticity": plasticity}
        return follow(restarted(lab, start, _CONFIG, **event), points, before, points[-1])

    intact, *lesioned = (relearn(percent, points) for percent in _COLORS)
    frozen = [relearn(percent, [0, points[-1]], plasticity=False) for percent in (40, 75)]
    whole = list(range(0, 2 * points[-1] + 1, lab.scaled(500, 500, 4)))
    first = follow(common.untrained(lab, _CONFIG), whole, before, whole[-1])

    figure, (choices, times, accuracy, speed) = plots.panels(
        "Choices", "Decision times", "Relearning: accuracy", "Relearning: decision time", columns=2
    )
    for panel, name in (accuracy, "accuracy"), (speed, "decision_time"):
        first.plot(panel, name, "first training", plots.BLUE)
        for (percent, color), recovery in zip(_COLORS.items(), [intact, *lesioned], strict=True):
            recovery.plot(panel, name, f"{percent}% silenced", color)
        panel.set_xlabel("trials")
    for percent, color in _COLORS.items():
        inactivate(start, Event("P1", percent / 100))
        common.Behaviour(start).plot(choices, times, f"{percent}% silenced", color)
    ours, control = (_relearns(intact, first, runs) for runs in (lesioned, frozen))
    result = verdict(ours, "stopping plasticity at the lesion", control)
    return Findings({"6": result}, common.scale(lab, 10_000), {"rflo": figure})


LOCAL = Experiment(
    "Figure 6.6: the same with a local rule",
    [
        Claim(
            "6",
            "RFLO networks are hurt, and relearn",
            "accuracy falls with 40% silenced and further with 75%. After both, the median network "
            "recovers within 5,000 trials, recovery is faster than the first training, and the "
            "last 1,000 trials are within half a point of an intact twin's",
            "a moderate and a near-total loss, both made good much faster than the first "
            "training (Fig. 6.6)",
        )
    ],
    _run,
    full_minutes=1,
)
