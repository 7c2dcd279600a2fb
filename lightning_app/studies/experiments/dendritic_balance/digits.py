"""Figs. 3 and 5C: MNIST in stages, with a short delay and a long one."""

from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    Check,
    Scale,
    field_similarity,
    plot_decoding,
    plot_fields,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import learning_curve

Stages = dict[str, np.ndarray]
"""For each scheme, the [stages, seeds] losses at the ends of the stages."""

_OPTIONS = {"somatic": {"model.scheme": "somatic", "model.feedforward_rate": 4e-6}, "dendritic": {}}
_STAGE_ENDS = {"thresholds only": 2, "with W": 3, "with F": 7}  # of seven validations


def _each_stage_helps(losses: Stages) -> Check:
    changes = {
        name: [interval(change) for change in 100 * (stages[1:] / stages[:-1] - 1)]
        for name, stages in losses.items()
    }
    ratio = interval(losses["somatic"][2] / losses["dendritic"][2])
    falls = all(change.high <= -10 for both in changes.values() for change in both)
    told = [f"the {name} loss by {w:+.0f} and {f:+.0f} percent" for name, (w, f) in changes.items()]
    return Check(
        falls and ratio.low >= 1 / 1.2 and ratio.high <= 1.2,
        f"Learning W and then F changes {', and '.join(told)}. The final somatic loss is "
        f"{ratio:.2f} times the dendritic.",
    )


def _spoils_only_somatic(losses: Stages) -> Check:
    somatic, dendritic = (interval(100 * (losses[n][2] / losses[n][1] - 1)) for n in _OPTIONS)
    return Check(
        somatic.low > 0 > dendritic.high,
        f"Learning F changes the somatic loss by {somatic:+.0f} percent, and the dendritic by "
        f"{dendritic:+.0f} percent.",
    )


def _run(lab: Lab) -> Findings:
    # The long delay takes a thirtieth of the timesteps, so it can have the paper's length.
    scales = {
        0.1: lab.scaled(Scale(3, shorter=10, faster=10, update_ms=1), Scale(4)),
        3.0: Scale(lab.scaled(3, 4)),
    }
    titles = [f"{name}, {ms:g} ms" for ms in scales for name in ("Loss", "Somatic", "Dendritic")]
    figure, panels = plots.panels(*titles)
    measured: dict[float, dict[str, Any]] = {ms: {} for ms in scales}
    losses: dict[float, Stages] = {ms: {} for ms in scales}
    for (ms, scale), (curves, *fields) in zip(
        scales.items(), (panels[:3], panels[3:]), strict=True
    ):
        for (name, options), panel in zip(_OPTIONS.items(), fields, strict=True):
            run = scale.fit(lab, "mnist", {**options, "data.step_ms": ms, "data.path": lab.data})
            stages = learning_curve(run, "val/loss")[1].T[list(_STAGE_ENDS.values())]
            losses[ms][name] = stages
            measured[ms] |= {f"{name}, {k}": v for k, v in zip(_STAGE_ENDS, stages, strict=True)}
            measured[ms][f"{name}, mean cosine between fields"] = field_similarity(run)
            plot_decoding(curves, run, name, COLORS[name])
            plot_fields(panel, run)
        for sevenths in 2, 3:
            curves.axvline(sevenths * 3_000, color=plots.GREY, lw=0.5)
    verdicts = {
        claim: scales[ms].verdict(
            criterion(losses[ms]),
            criterion(losses[other]).as_control(f"a delay of {other:g} ms"),
            measured[ms],
        )
        for claim, criterion, ms, other in (
            ("3", _each_stage_helps, 0.1, 3.0),
            ("5c", _spoils_only_somatic, 3.0, 0.1),
        )
    }
    told = " ".join(f"At {ms:g} ms: {scale}." for ms, scale in scales.items())
    return Findings(verdicts, f"{told} Losses are on validation images", {"digits": figure})


DIGITS = Experiment(
    "Figures 3 and 5C: handwritten digits",
    [
        Claim(
            "3",
            "each stage helps on MNIST, and the schemes end alike",
            "in the somatic and the decay scheme, the loss falls by ≥ 10% as W and then F learn, "
            "and the final losses are within 20%, all over the whole interval",
            "two drops, and very similar final losses (Fig. 3A)",
        ),
        Claim(
            "5c",
            "a delay of 3 ms spoils only somatic learning",
            "learning F raises the somatic loss and lowers the dendritic, both over the whole "
            "interval",
            "the same, with nearly identical somatic fields (Fig. 5C, E)",
        ),
    ],
    _run,
    full_minutes=45,
    needs="MNIST/raw",
)
