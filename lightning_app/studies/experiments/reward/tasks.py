"""Figs. 3.1 and 3.2: the code that is learned depends on the task."""

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots, tuning
from lightning_app.analysis.statistics import interval
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.reward.comparisons import all_positive
from lightning_app.studies.experiments.reward.probe import TuningProbe, probed, scale
from lightning_app.studies.lab import Lab


def _learned(_: Lab, estimation: TuningProbe, classification: TuningProbe) -> Assessment:
    error = estimation.expected(estimation.error)
    accuracy = 1 - classification.expected(classification.error)
    return Assessment(
        error.mean() <= 0.15 and accuracy.mean() >= 0.82,
        f"The squared error is {interval(error):.3f}, and {interval(100 * accuracy):.1f}% of "
        "angles are classified correctly.",
        {"squared error": error, "accuracy": accuracy},
    )


def _favours_probable(lab: Lab, estimation: TuningProbe, classification: TuningProbe) -> Assessment:
    at_mode, opposite = (estimation.near(angle, estimation.error) for angle in (0, np.pi))
    middle = len(classification.angles) // 2
    probable = classification.mean(lambda snapshot: snapshot.d_prime(middle, middle - 1))
    rare = classification.mean(lambda snapshot: snapshot.d_prime(-1, 0))
    error, separation = interval(opposite - at_mode), interval(probable - rare)
    return all_positive(
        lab,
        {"a larger error near π": error, "a larger d′ across 0": separation},
        f"The squared error is {at_mode.mean():.3f} near 0, and differs by {error:+.3f} near π. "
        f"d′ is {rare.mean():.2f} across π, and differs by {separation:+.2f} across 0.",
        {
            "error near 0": at_mode,
            "error near π": opposite,
            "d′ across 0": probable,
            "d′ across π": rare,
        },
    )


def _follows_prior(_: Lab, estimation: TuningProbe, classification: TuningProbe) -> Assessment:
    one, other = (
        np.array([np.corrcoef(seed, probe.prior)[0, 1] for seed in probe.tuning.mean(2)])
        for probe in (estimation, classification)
    )
    return Assessment(
        one.mean() >= 0.5 and interval(one - other).low > 0,
        f"The mean rate correlates with the prior at r = {one.mean():.2f} in estimation and "
        f"{other.mean():.2f} in classification, a difference of {interval(one - other):.2f}.",
        {"r in estimation": one, "r in classification": other},
    )


def _figure(estimation: TuningProbe, classification: TuningProbe) -> Figure:
    figure, panels = plots.panels(
        "Learning", "Preferred angles", "Population activity",
        "Estimation error", "Classification errors", "Tuning of one estimating network",
    )  # fmt: skip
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
    plots.finish(panels[1], "preferred angle (radians)", "density")
    estimation.plot(panels[2], estimation.prior[None], "prior", plots.GREY, "mean rate, relative")
    parts = estimation.mean(
        lambda s: [list(map(tuning.bias_and_variance, o, s.positions)) for o in s.outputs]
    )
    estimation.plot(panels[3], parts[..., 0], "squared bias", plots.ORANGE, "")
    estimation.plot(panels[3], parts[..., 1], "variance", plots.GREY, "squared error")
    classification.plot(panels[4], classification.error, "", plots.GREEN, "share wrong")
    panels[5].plot(estimation.angles, estimation.tuning[0], lw=1)
    plots.finish(panels[5], "angle (radians)", "mean rate of each neuron")
    return figure


def _tasks(lab: Lab) -> Findings:
    ours, naive = (
        [probed(lab, task, trained=trained) for task in ("estimation", "classification")]
        for trained in (True, False)
    )
    verdicts = {
        name: verdict(check(lab, *ours), "the untrained network", check(lab, *naive))
        for name, check in {"1": _learned, "2": _favours_probable, "3": _follows_prior}.items()
    }
    return Findings(verdicts, scale(lab), {"tasks": _figure(*ours)})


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
