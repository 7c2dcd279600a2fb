"""Figs. 4D and 5A: patches of photographs."""

from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    SCHEMES,
    Scale,
    field_similarity,
    plot_fields,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    scores_of,
)

_STAND_IN = "Other photographs stand in for the paper's, so absolute losses are not comparable"


def _scale(lab: Lab) -> Scale:
    # At higher rates, the bursts of a large somatic network make its weights diverge.
    return lab.scaled(Scale(2, shorter=50, faster=3, update_ms=1), Scale(2, update_ms=1))


def _fit(lab: Lab, name: str, neurons: int, ms: float) -> Model:
    assert lab.data
    options = {
        "model.scheme": SCHEMES[name],
        "model.neurons": neurons,
        "model.firing_rate": 1_000 / neurons,
        "data.step_ms": ms,
        "data.path": lab.data / "scenes",
    }
    return _scale(lab).fit(lab, "scenes", options)


def _sizes(lab: Lab) -> Findings:
    sizes = lab.scaled([40, 80], [40, 80, 132])
    figure, (curves, *fields) = plots.panels("Loss", "Somatic, 60 neurons", "Dendritic, 40 neurons")
    measured: dict[str, Any] = {}
    losses = {}
    for name, factor, panel in ("somatic", 1.5, fields[0]), ("dendritic", 1, fields[1]):
        neurons = [round(factor * size) for size in sizes]
        runs = [_fit(lab, name, count, 0.1) for count in neurons]
        losses[name] = np.array([scores_of(run)["loss"] for run in runs])
        measured |= {f"{name}, {n} neurons": v for n, v in zip(neurons, losses[name], strict=True)}
        plots.over_seeds(curves, neurons, losses[name].T, name, COLORS[name], marker="o")
        plot_fields(panel, runs[0])
    plots.finish(curves, "neurons", "test loss")
    verdict = Verdict((losses["dendritic"].mean(1) <= losses["somatic"].mean(1)).all(), measured)
    return Findings({"4d": verdict}, f"{_scale(lab)}. {_STAND_IN}", {"scenes": figure})


def _delays(lab: Lab) -> Findings:
    delays = lab.scaled([1.0, 3.0], [0.1, 0.3, 1.0, 3.0, 10.0])
    figure, (curves, *fields) = plots.panels("Loss", "Somatic, 1 ms", "Dendritic, 1 ms")
    measured: dict[str, Any] = {}
    for name, panel in zip(SCHEMES, fields, strict=True):
        runs = {ms: _fit(lab, name, 200, ms) for ms in delays}
        losses = {f"{name}, {ms:g} ms": scores_of(run)["loss"] for ms, run in runs.items()}
        measured |= losses | {f"{name}, cosine between fields": field_similarity(runs[1.0])}
        plots.over_seeds(
            curves, delays, np.transpose([*losses.values()]), name, COLORS[name], marker="o"
        )
        plot_fields(panel, runs[1.0])
    plots.finish(curves, "delay (ms)", "test loss", xscale="log")
    curves.set_xticks(delays, [f"{ms:g}" for ms in delays])
    curves.minorticks_off()
    ratio = measured["somatic, 1 ms"].mean() / measured["dendritic, 1 ms"].mean()
    alike = measured["somatic, cosine between fields"].mean() >= 0.9
    verdict = Verdict(ratio >= 1.3 and alike, measured | {"ratio at 1 ms": ratio})
    return Findings({"5a": verdict}, f"{_scale(lab)}. {_STAND_IN}", {"delays": figure})


SIZES = Experiment(
    "Figure 4D: natural scenes",
    [
        Claim(
            "4d",
            "somatic balance needs about twice the neurons",
            "at each size N, the dendritic loss is at most the somatic loss at 1.5 N",
            "about twice as many for the same loss",
        )
    ],
    _sizes,
    full_minutes=300,
    needs="scenes",
)
DELAYS = Experiment(
    "Figure 5A: delays",
    [
        Claim(
            "5a",
            "delay collapses somatic balance only",
            "with 200 neurons at 1 ms, the somatic loss is ≥ 1.3 times the dendritic, and the mean "
            "cosine between somatic fields is ≥ 0.9",
            "beyond 0.3 ms all somatic neurons learn the same weights",
        )
    ],
    _delays,
    full_minutes=330,
    needs="scenes",
)
