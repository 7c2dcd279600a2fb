"""Fig. 6.4: silencing one of two populations that work side by side."""

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.callbacks.inactivation import Event
from lightning_app.inference.model import Model
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import inactivate

_HARMLESS = 0.05  # of accuracy


class _Lesions:
    """Arrays are [silenced populations, networks]."""

    def __init__(self, run: Model) -> None:
        self.before, self.after, alphas = common.Behaviour(run), [], []
        for silenced, survivor in ("P2", "P1"), ("P1", "P2"):
            inactivate(run, Event(silenced))
            self.after.append(common.Behaviour(run))
            alphas.append(common.criteria(common.reductions(run, survivor)))
        self.alpha = np.array(alphas)
        self.accuracy, self.time, self.missed = (
            np.array([getattr(test, name) for test in self.after])
            for name in ("accuracy", "time", "missed")
        )

    def are_hidden(self) -> Assessment:
        hidden, attracts = self.accuracy >= self.before.accuracy - _HARMLESS, self.alpha > 0
        slowing = interval(self.time.mean(0) - self.before.time)
        spared, harmed = (hidden & attracts).sum(), (~hidden & ~attracts).sum()
        robust = hidden.mean() > 0.5 and slowing.low > 0
        foretold = spared > hidden.sum() / 2 and harmed > (~hidden).sum() / 2
        reason = (
            "It holds with starting weights that we chose for it."
            if foretold
            else "Most lesions are hidden, but α does not say which."
        )
        return Assessment(
            robust and foretold,
            f"{hidden.sum()} of {hidden.size} lesions are hidden, and the survivor's α is above 0 "
            f"in {spared} of them. It is below 0 in {harmed} of the other {(~hidden).sum()}. "
            f"Decisions take {slowing:.0f} timesteps longer, and {self.missed.mean():.0%} of "
            "trials miss the bound.",
            {
                "accuracy before": self.before.accuracy,
                "accuracy without P2": self.accuracy[0],
                "accuracy without P1": self.accuracy[1],
                "hidden lesions": int(hidden.sum()),
                "survivors with α > 0": int(attracts.sum()),
                "survivors below chance": int((self.accuracy < 0.5).sum()),
            },
            reason if robust else "",
        )

    def figure(self) -> Figure:
        figure, (choices, times, sensitivity, survivor) = plots.panels(
            "Choices", "Decision times", "Sensitivity", "The survivor's attractor", columns=2
        )
        self.before.plot(choices, times, "intact", plots.GREY)
        slopes = self.before.psychometric()[1]
        for row, (name, color) in enumerate([("P2", plots.PURPLE), ("P1", plots.ORANGE)]):
            self.after[row].plot(choices, times, f"{name} silenced", color)
            pairs = [slopes, self.after[row].psychometric()[1]]
            sensitivity.plot(["intact", "one population silenced"], pairs, "o-", color=color, lw=1)
            survivor.scatter(self.alpha[row], self.accuracy[row], color=color)
        plots.finish(sensitivity, "", "slope of the psychometric fit", xlim=(-0.3, 1.3))
        survivor.axvline(0, color=plots.GREY, lw=0.5)
        plots.finish(survivor, "α of the survivor", "accuracy after the lesion", xscale="symlog")
        return figure


def _run(lab: Lab) -> Findings:
    ours, naive = (
        _Lesions(f(lab, "parallel_redundant")) for f in (common.trained, common.untrained)
    )
    result = verdict(ours.are_hidden(), "the untrained circuit", naive.are_hidden())
    return Findings({"4": result}, common.scale(lab), {"parallel": ours.figure()})


PARALLEL = Experiment(
    "Figure 6.4: parallel circuits",
    [
        Claim(
            "4",
            "parallel circuits hide the damage",
            "with either population silenced, most lesions are hidden (they cost at most 5 points "
            "of accuracy), and decisions slow. The survivor's α is above 0 in most hidden "
            "lesions, and below 0 in most others",
            "slower decisions; sensitivity suffers in one network of ten, whose survivor has no "
            "attractor (Fig. 6.4)",
        )
    ],
    _run,
    full_minutes=2,
)
