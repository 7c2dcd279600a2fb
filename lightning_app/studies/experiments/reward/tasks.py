"""Figs. 3.1, 3.2 and 3.4: the code that is learned depends on the task and the prior."""

import numpy as np

from lightning_app.analysis import plots, tuning
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.reward.probe import Probe, scale
from lightning_app.studies.lab import Lab

_TIGHT, _SHIFT = 2.0, np.pi / 4


def _tasks(lab: Lab) -> Findings:
    estimation, classification = Probe(lab, "estimation"), Probe(lab, "classification")
    figure, panels = plots.panels(
        "Learning", "Preferred angles", "Population activity",
        "Estimation error", "Classification errors", "Tuning of one estimating network",
    )  # fmt: skip
    correlations = []
    for name, probe, color in (
        ("estimation", estimation, plots.ORANGE),
        ("classification", classification, plots.GREEN),
    ):
        probe.plot_learning(panels[0], name, color)
        preferred = [tuning.preferred_stimuli(probe.angles, seed.T) for seed in probe.tuning]
        bins = np.linspace(-np.pi, np.pi, 13).tolist()
        panels[1].hist(np.hstack(preferred), bins, density=True, histtype="step", color=color)
        activity = probe.tuning.mean(2)
        probe.plot(panels[2], activity / activity.mean(), "", color, "mean rate, relative")
        correlations.append(np.array([np.corrcoef(seed, probe.prior)[0, 1] for seed in activity]))
    plots.finish(panels[1], "preferred angle", "density")
    estimation.plot(panels[2], estimation.prior[None], "prior", plots.GREY, "mean rate, relative")
    parts = np.array(
        [list(map(tuning.bias_and_variance, o, estimation.positions)) for o in estimation.outputs]
    )
    estimation.plot(panels[3], parts[..., 0], "squared bias", plots.ORANGE, "")
    estimation.plot(panels[3], parts[..., 1], "variance", plots.GREY, "squared error")
    classification.plot(panels[4], classification.error, "", plots.GREEN, "share wrong")
    panels[5].plot(estimation.angles, estimation.tuning[0], lw=1)
    plots.finish(panels[5], "angle", "mean rate of each neuron")

    error, accuracy = (p.expected(p.error) for p in (estimation, classification))
    accuracy = 1 - accuracy
    at_mode, opposite = (estimation.near(angle, estimation.error) for angle in (0, np.pi))
    probable, rare = map(classification.boundary_d_prime, (True, False))
    verdicts = {
        "1": Verdict(
            error.mean() <= 0.15 and accuracy.mean() >= 0.82,
            {"squared error": error, "accuracy": accuracy},
        ),
        "2": Verdict(
            at_mode.mean() < opposite.mean() and probable.mean() > rare.mean(),
            {
                "error near 0": at_mode,
                "error near π": opposite,
                "d′ across 0": probable,
                "d′ across π": rare,
            },
        ),
        "3": Verdict(
            correlations[0].mean() >= 0.5 and correlations[0].mean() > correlations[1].mean(),
            {"r in estimation": correlations[0], "r in classification": correlations[1]},
        ),
    }
    return Findings(verdicts, scale(lab), {"tasks": figure})


def _priors(lab: Lab) -> Findings:
    wide, tight = (Probe(lab, "estimation", o) for o in ({}, {"data.concentration": _TIGHT}))
    # A network leans toward the class that it saw last, so one shift alone could pass by chance.
    shifted = {s: Probe(lab, "classification", {"data.centre": s * _SHIFT}) for s in (-1, 1)}
    figure, panels = plots.panels(
        "Estimation: activity", "Estimation: error",
        "Classification: activity", "Classification: errors", columns=2,
    )  # fmt: skip
    for first, probe, label, color in (
        (0, wide, "κ 0.75", plots.GREY),
        (0, tight, f"κ {_TIGHT:g}", plots.ORANGE),
        (2, shifted[-1], "mode at -π/4", plots.PURPLE),
        (2, shifted[1], "mode at π/4", plots.GREEN),
    ):
        probe.plot(panels[first], probe.tuning.mean(2), label, color, "mean rate")
        probe.plot(panels[first + 1], probe.error, "", color, "error")
    before, after = (probe.near(np.pi, probe.error, np.pi / 4) for probe in (wide, tight))
    rarer, commoner = (
        np.mean([p.near(side * s * np.pi / 2, p.error, np.pi / 2) for s, p in shifted.items()], 0)
        for side in (-1, 1)
    )
    measured = {
        "error within π/4 of π, κ 0.75": before,
        f"the same at κ {_TIGHT:g}": after,
        "share wrong in the rarer class": rarer,
        "in the commoner class": commoner,
    }
    passed = after.mean() > before.mean() and rarer.mean() > commoner.mean()
    finding = "The thesis gives neither the tighter width nor the shift; these are ours."
    return Findings({"4": Verdict(passed, measured, finding)}, scale(lab), {"priors": figure})


TASKS = Experiment(
    "Figures 3.1 and 3.2: estimation and classification",
    [
        Claim(
            "1",
            "both tasks are learned",
            "weighted by the prior, the mean squared error is ≤ 0.15 and the accuracy ≥ 0.82",
            "both losses fall to a plateau (Fig. 3.1b)",
        ),
        Claim(
            "2",
            "probable stimuli are served better",
            "the error is lower near 0 than near π, and d′ is higher across 0 than across π",
            "less bias, and better separation, at the prior's mode (Fig. 3.2b-c)",
        ),
        Claim(
            "3",
            "activity follows the prior in estimation only",
            "the mean rate correlates with the prior at ≥ 0.5, and less in classification",
            "one peak at the mode, against one on either side of it (Fig. 3.1e-f)",
        ),
    ],
    _tasks,
    full_minutes=7,
)
PRIORS = Experiment(
    "Figure 3.4: other priors",
    [
        Claim(
            "4",
            "a tighter or shifted prior moves the code",
            "tighter: more error far from the mode; shifted: more errors in the rarer class, on "
            "average over a shift to each side",
            "both, the second more subtly (Fig. 3.4d, f)",
        )
    ],
    _priors,
    full_minutes=8,
)
