"""Figs. 6.2-6.4: inactivation without relearning."""

import numpy as np
from matplotlib import colormaps

from lightning_app.analysis import plots
from lightning_app.callbacks.inactivation import Event
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.decision.common import (
    NETWORKS,
    Behaviour,
    criteria,
    reductions,
    scale,
    trained,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    inactivate,
)

_PERCENTS = 0, 5, 10, 20, 30


def _sizes(lab: Lab) -> Findings:
    run = trained(lab, "hierarchical")
    figure, panels = plots.panels(
        "Choices", "Decision times", "Phase portrait", "Sensitivity", "Bias", "Criterion"
    )
    tests, alphas, eigenvalues, x = [], {}, {}, np.linspace(-1.5, 1.5, 61)
    for percent in _PERCENTS:
        inactivate(run, Event("P2", percent / 100))
        tests.append(test := Behaviour(run))
        reduced = reductions(run, "P2")
        alphas[percent] = criteria(reduced)
        eigenvalues[percent] = np.median([reduction.top_eigenvalue for reduction in reduced])
        color = colormaps["viridis"](percent / 35)
        test.plot(panels[0], "psychometric", f"{percent}% of P2", color)
        test.plot(panels[1], "chronometric", "", color)
        plots.over_seeds(panels[2], x, np.array([r.flow(x) for r in reduced]), "", color)
        panels[5].scatter(alphas[percent], test.accuracy, color=color, s=14)
    panels[2].axhline(0, color=plots.GREY, lw=0.5)
    plots.finish(panels[2], "first component of P2", "change in a timestep", ylim=(-0.15, 0.15))
    sensitivity, bias, time, accuracy = (
        np.array([getattr(test, name) for test in tests]).T
        for name in ("sensitivity", "bias", "time", "accuracy")
    )
    for panel, values, name in (panels[3], sensitivity, "sensitivity"), (panels[4], bias, "bias"):
        plots.over_seeds(panel, _PERCENTS, values, "", plots.BLUE, marker="o")
        plots.finish(panel, "silenced (% of P2)", name)
    plots.finish(panels[5], "α", "accuracy", xscale="symlog")

    def by_size(values: object) -> str:
        return ", ".join(f"{value:.3g}" for value in np.asarray(values))

    medians = {percent: np.median(values) for percent, values in alphas.items()}
    verdicts = {
        "2": Verdict(
            (np.diff(sensitivity.mean(0)) < 0).all() and (np.diff(time.mean(0)) >= 0).all(),
            {
                "silenced (%)": by_size(_PERCENTS),
                "mean sensitivity": by_size(sensitivity.mean(0)),
                "mean decision time": by_size(time.mean(0)),
                "mean accuracy": by_size(accuracy.mean(0)),
                "missed the bound": by_size([test.metrics["missed"].mean() for test in tests]),
            },
            "A trial that misses the bound counts as 500 timesteps, and takes its last sign.",
        ),
        "3b": Verdict(
            medians[0] > 0 > max(medians[20], medians[30]),
            {
                "silenced (%)": by_size(_PERCENTS),
                "median α": by_size(list(medians.values())),
                "median top eigenvalue": by_size(list(eigenvalues.values())),
                "intact networks with α > 0": int((alphas[0] > 0).sum()),
            },
        ),
    }
    return Findings(verdicts, scale(lab), {"lesions": figure})


def _parallel(lab: Lab) -> Findings:
    run = trained(lab, "parallel")
    before = Behaviour(run)
    inactivate(run, Event("P2"))
    after, reduced = Behaviour(run), reductions(run, "P1")
    alpha, eigenvalues = criteria(reduced), np.array([r.top_eigenvalue for r in reduced])
    slower = int((after.time > before.time).sum())
    correlation = np.corrcoef(alpha, after.accuracy)[0, 1]

    figure, (choices, times, survivor) = plots.panels("Choices", "Decision times", "The survivor")
    before.plot(choices, "psychometric", "intact", plots.GREY)
    after.plot(choices, "psychometric", "P2 silenced", plots.PURPLE)
    times.plot(["intact", "P2 silenced"], [before.time, after.time], "o-", color=plots.PURPLE)
    plots.finish(times, "", "mean decision time (timesteps)", xlim=(-0.3, 1.3))
    survivor.scatter(alpha, after.accuracy, color=plots.PURPLE)
    plots.finish(survivor, "α of P1", "accuracy without P2", xscale="symlog")
    measured = {
        f"networks of {NETWORKS} that slow down": slower,
        "r of accuracy with the survivor's α": correlation,
        "accuracy before": before.accuracy,
        "accuracy after": after.accuracy,
        "survivors below chance": int((after.accuracy < 0.5).sum()),
        "survivors with α > 0": int((alpha > 0).sum()),
        "survivors with an eigenvalue above 1": int((eigenvalues > 1).sum()),
    }
    finding = (
        "α is a poor guide here: in a population that takes the input, it is negative even where "
        "an eigenvalue is above 1. Nor does the loss ask either population to be right by itself."
    )
    verdict = Verdict(slower >= 8 and correlation > 0, measured, "" if correlation > 0 else finding)
    return Findings({"4": verdict}, scale(lab), {"parallel": figure})


SIZES = Experiment(
    "Figures 6.2 and 6.3: inactivations of growing size",
    [
        Claim(
            "2",
            "larger inactivations hurt more",
            "from none to 5, 10, 20 and 30% of P2, the mean sensitivity falls at each step and the "
            "mean decision time does not",
            "sensitivity falls and decision time rises (Fig. 6.2e, g)",
        ),
        Claim(
            "3b",
            "inactivation destroys the attractor",
            "median α > 0 intact, and < 0 at 20% and 30%",
            "small and positive, then ever more negative (Fig. 6.3e-f)",
        ),
    ],
    _sizes,
    full_minutes=0.5,
)
PARALLEL = Experiment(
    "Figure 6.4: parallel circuits",
    [
        Claim(
            "4",
            "parallel circuits hide the damage",
            "silencing P2 slows decisions in ≥ 8 of 10 networks, and the accuracy afterwards "
            "correlates positively with P1's α",
            "slower decisions; sensitivity suffers in one network of ten (Fig. 6.4)",
        )
    ],
    _parallel,
    full_minutes=1,
)
