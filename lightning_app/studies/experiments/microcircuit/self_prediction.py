"""Fig. S1: without a teacher, the interneurons learn to cancel all feedback."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Verdict
from lightning_app.studies.experiments.microcircuit import common
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import learning_curve


def _shares_left(run: Model) -> dict[str, np.ndarray]:
    curves = {metric: learning_curve(run, f"val/{metric}")[1] for metric in common.NORMS}
    return {metric: values[:, -1] / values[:, 0] for metric, values in curves.items()}


def _judge(run: Model) -> tuple[bool, str]:
    left = _shares_left(run)
    apical, mismatch = (interval(100 * shares) for shares in left.values())
    return all((shares < 0.1).all() for shares in left.values()), (
        f"The apical potential ends at {apical:.1f} percent of its start, and the interneurons' "
        f"mismatch at {mismatch:.1f} percent."
    )


def _run(lab: Lab) -> Findings:
    seeds, patterns = common.seeds(lab), lab.scaled(10_000, 10_000, 20)
    length = common.length(lab, patterns, held_out=100)
    run, frozen = (
        lab.fit("untaught", "microcircuit/self_predicting", length | options)
        for options in (
            common.replicas(seeds),
            common.replicas(common.CONTROL_SEEDS) | {"model.from_inter_rates": 0},
        )
    )
    figure, panels = plots.panels("Apical dendrites", "Interneurons", columns=2)
    for (metric, label), panel in zip(common.NORMS.items(), panels, strict=True):
        common.plot_metric(panel, run, metric, "I and P learn", plots.BLUE)
        common.plot_metric(panel, frozen, metric, "P frozen", plots.GREY)
        plots.finish(panel, "thousands of patterns", label, yscale="log")
    passed, summary = _judge(run)
    verdict = Verdict(
        passed,
        {f"{metric}, as a share of its start": left for metric, left in _shares_left(run).items()},
        summary=summary,
        control=Control("the circuit with P frozen", *_judge(frozen)),
    )
    scale = (
        f"{seeds} seeds ({common.CONTROL_SEEDS} for the control), 30-20-10, {patterns:,} patterns; "
        "measured without noise"
    )
    return Findings({"S1": verdict}, scale, {"self_predicting": figure})


SELF_PREDICTION = Experiment(
    "Figure S1: the self-predicting state",
    [
        Claim(
            "S1",
            "the self-predicting state emerges from random weights",
            "untaught, the apical potential and the interneurons' mismatch each fall below a tenth "
            "of their start, in every seed",
            "both fall to nearly zero",
        )
    ],
    _run,
    full_minutes=2,
)
