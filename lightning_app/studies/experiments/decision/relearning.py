"""Fig. 6.5: relearning under inactivation."""

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import Interval, interval
from lightning_app.callbacks.inactivation import Event
from lightning_app.inference.model import Model
from lightning_app.studies.assessment import Assessment, listed, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.experiments.decision.recovery import MARGIN, Recovery, follow, restarted
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import inactivate

_PERCENTS = 5, 10, 20, 30
_POINTS = [0, 25, 50, 100, 150, 200, 300, 400, 500, 750, 1_000]
_MOST = "Most networks and their attractors are back by trial 500, but an interval misses its goal."
_FRESH_ADAM = (
    "It needs Adam to start afresh, on which the thesis is silent, and our rate. The lesion "
    "shrinks the gradients, and an Adam that remembers the old ones hardly moves."
)


class _Relearning:
    def __init__(self, lab: Lab) -> None:
        start = common.trained(lab, "hierarchical")
        self.before = before = common.Behaviour(start, "val").accuracy
        points = lab.scaled(_POINTS, _POINTS, [0, 2, 4])
        self.soon, end = lab.scaled(500, 500, 2), points[-1]
        long = list(range(0, self.soon * lab.scaled(8, 20, 2) + 1, self.soon))

        def lesion(percent: int, config: str = "relearn_sustained", trials: float = 1) -> Model:
            event = {"population": "P2", "share": percent / 100, "trials": trials}
            return restarted(lab, start, config, **event)

        self.sustained = follow(lesion(30), points, before, end, "P2")
        self.smaller = [follow(lesion(percent), points[1:], before) for percent in _PERCENTS[:-1]]
        self.intermittent = follow(lesion(30, "relearn_intermittent", 0.5), long, before, end, "P2")
        # An untrained circuit is slow to validate, and far from its goal before trial 200.
        later = sorted({point for point in points + long if point >= end / 5})
        self.first = follow(common.untrained(lab, "hierarchical"), later, before).least_time(before)
        inactivate(start, Event("P2", 0.3))
        self.stale = follow(start, [end], before).accuracy[:, 0]
        self.reservation = _FRESH_ADAM if interval(self.stale - before).high < -MARGIN else ""

    def is_fast(self, recovery: Recovery) -> Assessment:
        time = interval(recovery.least_time(self.before))
        later = (recovery.trials >= self.soon) & (recovery.trials <= 2 * self.soon)
        gap = interval(100 * (recovery.accuracy[:, later].mean(1) - self.before))
        alpha = recovery.alpha[:, recovery.trials == self.soon][:, 0]
        recovers, stays = time.high <= self.soon, gap.low >= -100 * MARGIN and np.median(alpha) > 0
        prompt = recovery.time(self.before) <= self.soon
        reason = self.reservation
        if not (recovers and stays):
            most = prompt.mean() > 0.5 and np.median(alpha) > 0
            reason = f"{_MOST} {reason}".strip() if most else ""
        return Assessment(
            recovers and stays,
            f"Recovery takes {time:.0f} inactivated trials, and at most 500 in {prompt.sum()} of "
            f"{len(prompt)} networks. From trial 500 to 1,000, accuracy "
            f"differs from its former value by {gap:+.1f} points. At trial 500 the median α is "
            f"{np.median(alpha):.2f}.",
            {
                "trials to recover": recovery.least_time(self.before),
                "accuracy before": self.before,
                "accuracy at the onset": recovery.accuracy[:, 0],
                "median α at the onset": np.median(recovery.alpha[:, 0]),
                "networks with α > 0 at trial 500": int((alpha > 0).sum()),
                "accuracy after 1,000 trials": recovery.accuracy[:, later][:, -1],
                "the same without restarting Adam": self.stale,
            },
            reason,
        )

    def is_slower(self, recovery: Recovery) -> Assessment:
        slow, fast = (each.least_time(self.before) for each in (recovery, self.sustained))
        ratio = Interval(*np.exp(interval(np.log(slow.clip(min=1) / fast.clip(min=1)))))
        never = int(np.isinf(recovery.time(self.before)).sum())
        return Assessment(
            ratio.low >= 3,
            f"Recovery takes {interval(slow):.0f} inactivated trials, {ratio:.1f} times as many as "
            f"with 30% silenced on every trial. {never} of {len(slow)} networks had not recovered "
            f"by trial {recovery.trials[-1]:,}.",
            {"inactivated trials to recover": slow, "when sustained": fast},
        )

    def times(self, largest: Recovery) -> np.ndarray:
        """[sizes, networks]."""
        return np.array([each.least_time(self.before) for each in (*self.smaller, largest)])

    def grows_but_beats_training(self, largest: Recovery) -> Assessment:
        times = self.times(largest)
        slope, saved = (
            interval(np.polyfit(_PERCENTS, times, 1)[0]),
            interval(self.first - times[-1]),
        )
        grows, beats = slope.low > 0, saved.low > 0
        reason = self.reservation if grows and beats else ""
        if grows != beats:
            reason = f"These networks do not establish the {'saving' if grows else 'slope'}."
        return Assessment(
            grows and beats,
            f"At {listed(_PERCENTS)}% recovery takes {listed(times.mean(1), '.0f')} trials, or "
            f"{slope:.1f} more per percent. The first training takes {interval(self.first):.0f}, "
            f"so relearning at 30% saves {saved:.0f}.",
            {f"trials at {p}%": row for p, row in zip(_PERCENTS, times, strict=True)}
            | {"trials of the first training": self.first},
            reason,
        )

    def outlasts_training(self, recovery: Recovery) -> Assessment:
        extra = recovery.least_time(self.before) - self.first
        return Assessment(
            interval(extra).low > 0,
            f"Inactivated trials to recover, less the trials of the first training: "
            f"{interval(extra):+.0f}.",
            {"trials beyond the first training's": extra},
        )

    def figure(self) -> Figure:
        figure, (curves, alphas, sizes) = plots.panels(
            "Accuracy with 30% silenced", "The attractor, when sustained", "Time to recover"
        )
        curves.axhline(self.before.mean(), color=plots.GREY, ls="--", label="before")
        self.sustained.plot(curves, "accuracy", "sustained", plots.PURPLE)
        self.intermittent.plot(curves, "accuracy", "on half the trials", plots.ORANGE)
        alphas.plot(self.sustained.trials, self.sustained.alpha.T, color=plots.PURPLE, lw=0.7)
        alphas.axhline(0, color=plots.GREY, lw=0.5)
        plots.finish(alphas, "inactivated trials", "α of each network", yscale="symlog")
        first, slow = np.c_[self.first, self.first], self.intermittent.least_time(self.before)
        plots.over_seeds(sizes, [5, 30], first, "first training", plots.GREY, ls="--")
        times = self.times(self.sustained).T
        plots.over_seeds(sizes, _PERCENTS, times, "sustained", plots.PURPLE, marker="o")
        sizes.plot([30] * len(slow), slow, "o", color=plots.ORANGE, label="on half the trials")
        plots.finish(sizes, "silenced (% of P2)", "inactivated trials", yscale="log")
        sizes.legend(frameon=False, fontsize=9, loc="lower right")
        return figure


def _run(lab: Lab) -> Findings:
    study = _Relearning(lab)
    sustained, intermittent = study.sustained, study.intermittent
    verdicts = {
        "5a": verdict(
            study.is_fast(sustained), "silencing on half the trials", study.is_fast(intermittent)
        ),
        "5b": verdict(
            study.is_slower(intermittent),
            "a sustained lesion of 20%",
            study.is_slower(study.smaller[-1]),
        ),
        "5c": verdict(
            study.grows_but_beats_training(sustained),
            "silencing the 30% on half the trials",
            study.grows_but_beats_training(intermittent),
        ),
        "5d": verdict(
            study.outlasts_training(intermittent),
            "the sustained lesion",
            study.outlasts_training(sustained),
        ),
    }
    return Findings(verdicts, common.scale(lab), {"relearning": study.figure()})


BACKPROPAGATION = Experiment(
    "Figure 6.5: relearning",
    [
        Claim(
            "5a",
            "relearning is fast",
            "with 30% of P2 silenced, networks recover in ≤ 500 trials and stay recovered on "
            "average up to trial 1,000; the median α is above 0 at trial 500",
            "fewer than 500 trials, with α back on the same time scale (Fig. 6.5b-c)",
        ),
        Claim(
            "5b",
            "intermittent inactivation slows it",
            "with the 30% silenced on half the trials, recovery takes ≥ 3 times as many "
            "inactivated trials",
            "considerably slower (Fig. 6.5i)",
        ),
        Claim(
            "5c",
            "larger lesions take longer to relearn, but less than the first training",
            "from 5 to 30% of P2, the trials to recover have a slope above 0; at 30% they are "
            "fewer than the first training took to reach the same accuracy",
            "time grows with size, and at 30% is still well below the first training's "
            "(Fig. 6.5a, h)",
        ),
        Claim(
            "5d",
            "intermittent relearning outlasts the first training",
            "it takes more inactivated trials than the first training took trials",
            "longer than the first training (Fig. 6.5i)",
        ),
    ],
    _run,
    full_minutes=5,
)
