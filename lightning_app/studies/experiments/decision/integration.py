"""Figs. 6.1 and 6.3a: the trained circuit integrates."""

from copy import copy

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from datamodules.dots import RandomDots
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import trace_of
from lit_models.decision.dynamics import Reduction

_EARLY = np.arange(1, 51)


class _Integrator:
    def __init__(self, run: Model) -> None:
        self.behaviour = behaviour = common.Behaviour(run)
        brief = copy(run.stream)
        assert isinstance(brief, RandomDots)
        brief.longest = len(_EARLY)
        outputs = trace_of(run, "output", brief.read("test", 0, brief.length("test")))
        outputs = outputs.reshape(len(outputs), -1, len(_EARLY))
        by_level = [outputs[:, behaviour.coherence == level] for level in behaviour.levels]
        self.means = behaviour.by_coherence(outputs)
        self.variance = np.mean([trials.var(1, ddof=1) for trials in by_level], 0)
        self.slopes = np.array([np.polyfit(_EARLY, network.T, 1)[0] for network in self.means])

        rates = common.activity(run, "P2")
        integral = common.first_trials(run).targets["integral"][:, 0].numpy()
        reduced = [Reduction.of(network, np.zeros(())) for network in rates]
        self.explained = np.array([reduction.explained for reduction in reduced])
        self.tracking = np.abs(
            [np.corrcoef(x @ r.axis, integral)[0, 1] for x, r in zip(rates, reduced, strict=True)]
        )

    def integrates(self) -> Assessment:
        behaviour = self.behaviour
        slope_r = np.array([np.corrcoef(behaviour.levels, row)[0, 1] for row in self.slopes])
        variance_r = np.array([np.corrcoef(_EARLY, row)[0, 1] for row in self.variance])
        times = behaviour.by_coherence(behaviour.times).mean(0)
        slowest = np.abs(behaviour.levels[(times + times[::-1]).argmax()])
        linear = min(slope_r.min(), variance_r.min()) >= 0.95
        return Assessment(
            linear and behaviour.accuracy.mean() >= 0.76 and slowest < 0.04,
            f"In the worst network the slope correlates with coherence at r = {slope_r.min():.2f}, "
            f"and the variance with time at r = {variance_r.min():.2f}. Choices are "
            f"{interval(100 * behaviour.accuracy):.1f}% correct, and slowest at coherence "
            f"{slowest:g}.",
            {
                "r of slope with coherence": slope_r,
                "r of variance with time": variance_r,
                "accuracy": behaviour.accuracy,
                "slowest at |coherence|": slowest,
                "share that missed the bound": behaviour.missed,
            },
        )

    def one_dimensional(self) -> Assessment:
        first = self.explained[:, 0]
        return Assessment(
            (first >= 0.6).all() and (self.tracking >= 0.9).all(),
            f"The first component holds {first.min():.0%} to {first.max():.0%} of P2's variance, "
            f"and correlates with the integral at r = {self.tracking.min():.2f} to "
            f"{self.tracking.max():.2f}.",
            {"first component of P2": first, "its r with the integral": self.tracking},
        )

    def figure(self) -> Figure:
        figure, panels = plots.panels(
            "Mean output", "Its slope", "Its variance",
            "Choices", "Decision times", "Components of P2",
        )  # fmt: skip
        levels, shares = self.behaviour.levels, self.explained[:, :10]
        for level, mean in zip(levels, self.means.mean(0), strict=True):
            panels[0].plot(_EARLY, mean, color=colormaps["coolwarm"](0.5 + level))
        plots.finish(panels[0], "timestep", "output (blue: left, red: right)")
        plots.over_seeds(panels[1], levels, self.slopes, "", plots.BLUE, marker="o")
        plots.finish(panels[1], "coherence", "output per timestep")
        plots.over_seeds(panels[2], _EARLY, self.variance, "", plots.BLUE)
        plots.finish(panels[2], "timestep", "variance within a coherence")
        self.behaviour.plot(panels[3], panels[4], "", plots.BLUE)
        plots.over_seeds(panels[5], range(1, 11), shares, "", plots.BLUE, marker="o")
        plots.finish(panels[5], "principal component", "share of the variance")
        return figure


def _run(lab: Lab) -> Findings:
    ours, naive = (_Integrator(f(lab, "hierarchical")) for f in (common.trained, common.untrained))
    control = "the untrained circuit"
    verdicts = {
        "1": verdict(ours.integrates(), control, naive.integrates()),
        "3a": verdict(ours.one_dimensional(), control, naive.one_dimensional()),
    }
    return Findings(verdicts, common.scale(lab), {"integration": ours.figure()})


INTEGRATION = Experiment(
    "Figure 6.1: integration",
    [
        Claim(
            "1",
            "the circuit integrates its evidence",
            "over the first 50 steps, the output's slope is linear in coherence and its variance "
            "in time (r ≥ 0.95 in every network); mean accuracy ≥ 76%; decisions are slowest at "
            "coherence 0 or ±0.032",
            "linear slopes and variance, and a bell-shaped chronometric curve (Fig. 6.1)",
        ),
        Claim(
            "3a",
            "the dynamics are one-dimensional",
            "in every network, the first component holds ≥ 60% of the variance and follows the "
            "integral of the evidence (r ≥ 0.9)",
            "about 70%, along which the evidence is integrated (Figs. 6.3a, 6.5d)",
        ),
    ],
    _run,
    full_minutes=4,
)
