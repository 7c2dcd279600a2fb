"""Figs. 3 and 5C: MNIST in stages, with a short delay and a long one."""

from typing import Any

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    Scale,
    field_similarity,
    plot_decoding,
    plot_fields,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import learning_curve

_OPTIONS = {"somatic": {"model.scheme": "somatic", "model.feedforward_rate": 4e-6}, "dendritic": {}}
_STAGE_ENDS = {"thresholds only": 2, "with W": 3, "with F": 7}  # of seven validations


def _run(lab: Lab) -> Findings:
    scale = lab.scaled(Scale(2, shorter=10, faster=10, update_ms=1), Scale(4))
    titles = [f"{name}, {ms:g} ms" for ms in (0.1, 3) for name in ("Loss", "Somatic", "Dendritic")]
    figure, panels = plots.panels(*titles)
    measured: dict[float, dict[str, Any]] = {0.1: {}, 3.0: {}}
    losses = {}
    for ms, (curves, *fields) in zip(measured, (panels[:3], panels[3:]), strict=True):
        for (name, options), panel in zip(_OPTIONS.items(), fields, strict=True):
            run = scale.fit(lab, "mnist", {**options, "data.step_ms": ms, "data.path": lab.data})
            stages = learning_curve(run, "val/loss")[1].T[list(_STAGE_ENDS.values())]
            losses[ms, name] = stages.mean(1)
            measured[ms] |= {f"{name}, {k}": v for k, v in zip(_STAGE_ENDS, stages, strict=True)}
            measured[ms][f"{name}, mean cosine between fields"] = field_similarity(run)
            plot_decoding(curves, run, name, COLORS[name])
            plot_fields(panel, run)
        for sevenths in 2, 3:
            curves.axvline(sevenths * 3_000 / scale.faster, color=plots.GREY, lw=0.5)
    finals = sorted(losses[0.1, name][2] for name in _OPTIONS)
    falls = all(
        first > second > third for first, second, third in (losses[0.1, n] for n in _OPTIONS)
    )
    somatic, dendritic = (losses[3.0, name][2] - losses[3.0, name][1] for name in _OPTIONS)
    verdicts = {
        "3": Verdict(falls and finals[1] <= 1.2 * finals[0], measured[0.1]),
        "5c": Verdict(somatic > 0 > dendritic, measured[3.0]),
    }
    return Findings(verdicts, f"{scale}; losses on validation images", {"digits": figure})


DIGITS = Experiment(
    "Figures 3 and 5C: handwritten digits",
    [
        Claim(
            "3",
            "each stage helps on MNIST, and the schemes end alike",
            "in the somatic and the decay scheme, the mean loss falls as W and then F learn; the "
            "final losses are within 20%",
            "two drops, and very similar final losses (Fig. 3A)",
        ),
        Claim(
            "5c",
            "a delay of 3 ms spoils only somatic learning",
            "learning F raises the somatic loss and lowers the dendritic",
            "the same, with nearly identical somatic fields (Fig. 5C, E)",
        ),
    ],
    _run,
    full_minutes=35,
    needs="MNIST/raw",
)
