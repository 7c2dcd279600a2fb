"""Fig. 3.4: the code that is learned depends on the prior."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.reward.comparisons import all_positive
from lightning_app.studies.experiments.reward.probe import TuningProbe, probed, scale
from lightning_app.studies.lab import Lab

_TIGHT, _SHIFT = 2.0, np.pi / 4


def _neglects_rare(
    lab: Lab, wide: TuningProbe, tight: TuningProbe, shifted: dict[int, TuningProbe]
) -> Assessment:
    """`shifted` has the classifiers under the sign of their commoner class."""
    before, after = (probe.near(np.pi, probe.error, np.pi / 4) for probe in (wide, tight))
    rarer, commoner = (
        np.mean([p.near(side * s * np.pi / 2, p.error, np.pi / 2) for s, p in shifted.items()], 0)
        for side in (-1, 1)
    )
    rise, excess = interval(after - before), interval(100 * (rarer - commoner))
    return all_positive(
        lab,
        {"more error under the tighter prior": rise, "more errors in the rarer class": excess},
        f"Opposite the mode, the tighter prior changes the squared error of {before.mean():.2f} by "
        f"{rise:+.2f}. The commoner class has {commoner.mean():.1%} errors, and the rarer differs "
        f"by {excess:+.1f} points.",
        {
            "error within π/4 of π, κ 0.75": before,
            f"the same at κ {_TIGHT:g}": after,
            "share wrong in the rarer class": rarer,
            "in the commoner class": commoner,
        },
    )


def _cohorts(lab: Lab, trained: bool) -> tuple[TuningProbe, TuningProbe, dict[int, TuningProbe]]:
    def probe(task: str, options: dict[str, float], seed: int) -> TuningProbe:
        # A prior cannot touch an untrained network, so with one seed they would be identical.
        return probed(
            lab, task, options if trained else options | {"seed_everything": seed}, trained
        )

    return (
        probe("estimation", {}, 1),
        probe("estimation", {"data.concentration": _TIGHT}, 2),
        # A classifier may favour one class by chance, which a shift to each side cancels.
        {s: probe("classification", {"data.centre": s * _SHIFT}, 2 + s) for s in (-1, 1)},
    )


def _priors(lab: Lab) -> Findings:
    wide, tight, shifted = _cohorts(lab, trained=True)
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
        error = "share wrong" if first else "squared error"
        probe.plot(panels[first + 1], probe.error, "", color, error)
    result = verdict(
        _neglects_rare(lab, wide, tight, shifted),
        "the untrained network",
        _neglects_rare(lab, *_cohorts(lab, trained=False)),
        "The thesis gives neither the tighter width nor the shift; these are ours.",
    )
    return Findings({"4": result}, scale(lab), {"priors": figure})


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
