"""Figs. 4.2-4.4: the curriculum, and the code in the two contexts."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.analysis.tuning import d_prime, discriminant
from lightning_app.studies.assessment import Assessment, listed, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.reward.cohort import BEHAVING, PASSIVE, SCALE, WINDOW, Cohort
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_means


def _projections(cohort: Cohort, context: float, axis_from: float) -> list[list[np.ndarray]]:
    """Test responses to the target and the foils, on an axis fitted to validation trials."""
    seeds = zip(cohort.by_class("test", context), cohort.by_class("val", axis_from), strict=True)
    return [[rates @ discriminant(*fitted) for rates in tested] for tested, fitted in seeds]


def _d_primes(cohort: Cohort, context: float, axis_from: float) -> np.ndarray:
    return np.abs([d_prime(*seed) for seed in _projections(cohort, context, axis_from)])


def _learns(cohort: Cohort) -> Assessment:
    means = held_out_means(cohort.run, "test")
    accuracy, answers = means["accuracy"].numpy(), cohort.run.observer.curves(means)["psychometric"]
    distance = np.abs(answers.x - cohort.target)
    distances = np.unique(distance)[1:]
    errors = np.array([answers.y[:, distance == d].mean(1) for d in distances])
    falls = all(interval(step).high < 0 for step in np.diff(errors, axis=0))
    trials = np.median(cohort.trials_to_80)
    learned = trials <= 10_000 and np.median(accuracy) >= 0.8
    return Assessment(
        learned and falls,
        f"The median network {'reaches' if trials < cohort.ends[1] else 'misses'} 80% in "
        f"{trials:,.0f} trials, and networks end {interval(100 * accuracy):.1f}% correct. Foils at "
        f"distances {listed(distances)} draw {listed(100 * errors.mean(1), '.1f')}% errors.",
        {"trials to 80%": cohort.trials_to_80, "final accuracy": accuracy}
        | {f"errors at distance {d:g}": row for d, row in zip(distances, errors, strict=True)},
        "The task is learned, but errors do not clearly fall at every step of distance."
        if learned and not falls
        else "",
    )


def _alone_loses(kept: dict[str, np.ndarray], candidate: str) -> Assessment:
    shares = {name: interval(ratios) for name, ratios in kept.items()}
    loses = shares[candidate].high <= 0.4
    others = [name for name in kept if name != candidate and shares[name].low < 0.9]
    return Assessment(
        loses and not others,
        f"Passive d′ is {shares[candidate]:.2f} of behaving d′ in `{candidate}`, against "
        + " and ".join(f"{shares[name]:.2f} in `{name}`" for name in kept if name != candidate)
        + ".",
        {f"ratio, {name}": ratios for name, ratios in kept.items()},
        f"d′ falls in {' and '.join(others)} too." if loses and others else "",
    )


def _discriminates(d_primes: np.ndarray) -> Assessment:
    found = interval(d_primes)
    return Assessment(found.low >= 1.5, f"Passive d′ is {found:.2f}.", {"passive d′": d_primes})


def _figure(gated: Cohort, kept: dict[str, np.ndarray]) -> Figure:
    figure, panels = plots.panels(
        "The curriculum", "Choices", "What is left when passive",
        "Behaving (first seed)", "Passive, on the same axis", "Passive, on its own axis",
    )  # fmt: skip
    plots.over_seeds(panels[0], gated.trials[::100], gated.running[:, ::100], "", plots.BLUE)
    for end in gated.ends[1:-1]:
        panels[0].axvline(end, color=plots.GREY, lw=0.5)
    plots.finish(panels[0], "behaving trials", f"accuracy over {WINDOW} trials")
    answers = gated.run.observer.curves(held_out_means(gated.run, "test"))["psychometric"]
    panels[1].plot(answers.x, answers.y.T, color=plots.GREY, lw=0.4)
    plots.over_seeds(panels[1], answers.x, answers.y, "", plots.BLUE, marker="o")
    plots.finish(panels[1], answers.x_label, answers.y_label)
    panels[2].plot(list(kept), list(kept.values()), "o", color=plots.BLUE, alpha=0.4)
    plots.finish(panels[2], "", "passive d′ / behaving d′", xlim=(-0.4, 2.4))
    views = (BEHAVING, BEHAVING), (PASSIVE, BEHAVING), (PASSIVE, PASSIVE)
    for panel, view in zip(panels[3:], views, strict=True):
        style: dict[str, Any] = {"label": ["target", "foils"], "color": [plots.GREEN, plots.BLUE]}
        panel.hist(_projections(gated, *view)[0], 40, histtype="step", **style)
        plots.finish(panel, "projection", "trials")
    return figure


def _run(lab: Lab) -> Findings:
    gated = Cohort(lab, "gated")
    cohorts = {"gated": gated} | {
        name: Cohort(lab, "gated", task={"model.variant": name})
        for name in ("all_learn", "no_context")
    }
    passive = {name: _d_primes(cohort, PASSIVE, BEHAVING) for name, cohort in cohorts.items()}
    kept = {k: passive[k] / _d_primes(cohort, BEHAVING, BEHAVING) for k, cohort in cohorts.items()}
    frozen = Cohort(lab, "gated", task={"model.decision_rate": 0.0})
    verdicts = {
        "7": verdict(_learns(gated), "freezing the decision's readout", _learns(frozen)),
        "8": verdict(
            _alone_loses(kept, "gated"),
            "`all_learn` in the gated model's place",
            _alone_loses(kept, "all_learn"),
            "Without a context pathway the two contexts differ only in their noise.",
        ),
        "9": verdict(
            _discriminates(_d_primes(gated, PASSIVE, PASSIVE)),
            "the behaving axis",
            _discriminates(passive["gated"]),
        ),
    }
    return Findings(verdicts, SCALE, {"contexts": _figure(gated, kept)})


CONTEXTS = Experiment(
    "Figures 4.2-4.4: context-gated hearing",
    [
        Claim(
            "7",
            "the curriculum is learned",
            f"the median network reaches 80% over {WINDOW} trials within 10,000 trials of stage 1, "
            "and is ≥ 80% correct at the end; errors fall at each step away from the target",
            "about as fast as mice, with similar psychometric curves (Fig. 4.2b-c)",
        ),
        Claim(
            "8",
            "only the gated model loses its code when passive",
            "on the behaving axis, passive d′ is at most 0.4 of behaving d′ when gated, and at "
            "least 0.9 of it in both other variants",
            "a drop in the gated model, as in mice, and none in the others (Figs. 4.3b, 4.4)",
        ),
        Claim(
            "9",
            "the information is rearranged, not lost",
            "passive d′ on its own axis is ≥ 1.5",
            "the tones stay discriminable (Fig. 4.4e)",
        ),
    ],
    _run,
    full_minutes=0.5,
)
