"""Figs. 4.2-4.4: the curriculum, and the code in the two contexts."""

from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.tuning import d_prime, discriminant
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.reward.cohort import SCALE, WINDOW, Cohort
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_means

_VARIANTS = "gated", "all_learn", "no_context"
_PASSIVE, _BEHAVING = 0.0, 1.0


def _projections(cohort: Cohort, context: float, axis_from: float) -> list[list[np.ndarray]]:
    """Test responses to the target and the foils, on an axis fitted to validation trials."""
    seeds = zip(cohort.by_class("test", context), cohort.by_class("val", axis_from), strict=True)
    return [[rates @ discriminant(*fitted) for rates in tested] for tested, fitted in seeds]


def _d_primes(cohort: Cohort, context: float, axis_from: float) -> np.ndarray:
    return np.abs([d_prime(*seed) for seed in _projections(cohort, context, axis_from)])


def _run(lab: Lab) -> Findings:
    cohorts = {variant: Cohort(lab, variant) for variant in _VARIANTS}
    gated = cohorts["gated"]
    means = held_out_means(gated.run, "test")
    accuracy, answers = means["accuracy"].numpy(), gated.run.observer.curves(means)["psychometric"]
    distance = np.abs(answers.x - gated.target)
    errors = {d: answers.y[:, distance == d].mean() for d in np.unique(distance)[1:]}
    kept = {
        name: _d_primes(cohort, _PASSIVE, _BEHAVING) / _d_primes(cohort, _BEHAVING, _BEHAVING)
        for name, cohort in cohorts.items()
    }
    own = _d_primes(gated, _PASSIVE, _PASSIVE)

    figure, panels = plots.panels(
        "The curriculum", "Choices", "What is left when passive",
        "Behaving (first seed)", "Passive, on the same axis", "Passive, on its own axis",
    )  # fmt: skip
    plots.over_seeds(panels[0], gated.trials[::100], gated.running[:, ::100], "", plots.BLUE)
    for end in gated.ends[1:-1]:
        panels[0].axvline(end, color=plots.GREY, lw=0.5)
    plots.finish(panels[0], "behaving trials", f"accuracy over {WINDOW} trials")
    plots.over_seeds(panels[1], answers.x, answers.y, "", plots.BLUE, marker="o")
    plots.finish(panels[1], answers.x_label, answers.y_label)
    panels[2].plot(_VARIANTS, list(kept.values()), "o", color=plots.BLUE, alpha=0.4)
    plots.finish(panels[2], "", "passive d′ / behaving d′", xlim=(-0.4, 2.4))
    views = (_BEHAVING, _BEHAVING), (_PASSIVE, _BEHAVING), (_PASSIVE, _PASSIVE)
    for panel, view in zip(panels[3:], views, strict=True):
        style: dict[str, Any] = {"label": ["target", "foils"], "color": [plots.GREEN, plots.BLUE]}
        panel.hist(_projections(gated, *view)[0], 40, histtype="step", **style)
        plots.finish(panel, "projection", "trials")

    medians = [np.median(ratios) for ratios in kept.values()]
    verdicts = {
        "7": Verdict(
            np.median(gated.trials_to_80) <= 10_000
            and np.median(accuracy) >= 0.8
            and (np.diff(list(errors.values())) < 0).all(),
            {"trials to 80%": gated.trials_to_80, "final accuracy": accuracy}
            | {f"errors at distance {d:g}": error for d, error in errors.items()},
        ),
        "8": Verdict(
            medians[0] <= 0.4 and medians[0] < min(medians[1:]),
            {f"ratio, {name}": ratios for name, ratios in kept.items()},
        ),
        "9": Verdict(np.median(own) >= 1.5, {"passive d′ on its own axis": own}),
    }
    return Findings(verdicts, SCALE, {"contexts": figure})


CONTEXTS = Experiment(
    "Figures 4.2-4.4: context-gated hearing",
    [
        Claim(
            "7",
            "the curriculum is learned",
            f"the median network reaches 80% over {WINDOW} trials within 10,000 trials of stage 1, "
            "and is ≥ 80% correct at the end; errors fall with distance from the target",
            "about as fast as mice, with similar psychometric curves (Fig. 4.2b-c)",
        ),
        Claim(
            "8",
            "only the gated model loses its code when passive",
            "on the behaving axis, the median of passive d′ over behaving d′ is ≤ 0.4 when gated, "
            "and higher in both other variants",
            "a drop only in the gated model, as in mice (Figs. 4.3b, 4.4)",
        ),
        Claim(
            "9",
            "the information is rearranged, not lost",
            "the median passive d′ on its own axis is ≥ 1.5",
            "the tones stay discriminable (Fig. 4.4e)",
        ),
    ],
    _run,
    full_minutes=0.5,
)
