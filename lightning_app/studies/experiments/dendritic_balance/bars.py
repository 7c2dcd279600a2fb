"""Figs. 4B, S3 and S9: correlated bars."""

import numpy as np

from datamodules.bars import Bars
from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    SCHEMES,
    Scale,
    plot_decoding,
    plot_fields,
    unit_fields,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    scores_of,
)

_CORRELATIONS = [0.0, 0.2, 0.4, 0.6, 0.8]


def _scale(lab: Lab) -> Scale:
    return lab.scaled(Scale(4, shorter=10, faster=10), Scale(10))


def _single_bars(run: Model) -> np.ndarray:
    """How many of the bars some neuron's weights match, with a cosine above 0.9."""
    assert isinstance(run.stream, Bars)
    bars = run.stream.bars / np.linalg.norm(run.stream.bars[0])
    return ((unit_fields(run) @ bars.T).max(1) > 0.9).sum(1)


def _correlation(lab: Lab) -> Findings:
    figure, (losses, *fields) = plots.panels("Loss", "Somatic, p 0.8", "Dendritic, p 0.8")
    measured, medians, found = {}, {}, {}
    for (name, scheme), panel in zip(SCHEMES.items(), fields, strict=True):
        runs = [
            _scale(lab).fit(lab, "bars", {"model.scheme": scheme, "data.correlation": p})
            for p in _CORRELATIONS
        ]
        loss = np.array([scores_of(run)["loss"] for run in runs]).T
        medians[name], found[name] = np.median(loss, 0), _single_bars(runs[-1])
        measured[f"single bars at p 0.8, {name}"] = found[name]
        for p, median in zip(_CORRELATIONS, medians[name], strict=True):
            measured[f"median loss at p {p:g}, {name}"] = median
        plots.over_seeds(losses, _CORRELATIONS, loss, name, COLORS[name], marker="o")
        plot_fields(panel, runs[-1])
    plots.finish(losses, "correlation p", "test loss")
    separates = np.median(found["dendritic"]) >= 15 and np.median(found["somatic"]) <= 8
    verdict = Verdict(separates and (medians["dendritic"] < medians["somatic"]).all(), measured)
    return Findings({"4b": verdict}, str(_scale(lab)), {"bars": figure})


def _local(lab: Lab) -> Findings:
    small = {"model.neurons": 8, "data.size": 4, "data.correlation": 0.7}
    runs = {
        scheme: _scale(lab).fit(lab, "bars", small | {"model.scheme": scheme})
        for scheme in ("somatic", "analytic")
    }
    local = "simultaneous", "decay", "slow"
    runs |= {scheme: _scale(lab).fit(lab, f"bars_{scheme}", {}) for scheme in local}
    figure, (curves, *fields) = plots.panels("Learning", *map(str.capitalize, runs))
    colors = plots.ORANGE, plots.BLUE, plots.GREEN, plots.PURPLE, plots.PINK
    for (scheme, run), panel, color in zip(runs.items(), fields, colors, strict=True):
        plot_decoding(curves, run, scheme, color)
        plot_fields(panel, run)
    loss = {scheme: scores_of(run)["loss"] for scheme, run in runs.items()}
    verdict = Verdict(
        all(abs(loss[scheme].mean() / loss["analytic"].mean() - 1) <= 0.15 for scheme in local),
        {f"loss, {scheme}": values for scheme, values in loss.items()}
        | {f"single bars of 8, {scheme}": _single_bars(run) for scheme, run in runs.items()},
    )
    return Findings({"S3": verdict}, str(_scale(lab)), {"local_schemes": figure})


def _pruning(lab: Lab) -> Findings:
    scale = Scale(lab.scaled(2, 10))
    whole, pruned, bare = (
        scale.fit(lab, "bars_pruned", {"model.pruned_share": s}) for s in (0, 0.9, 1)
    )
    figure, (curves, *fields) = plots.panels("Learning", "Unpruned", "Pruned")
    for run, panel, label, color in (
        (whole, fields[0], "unpruned", plots.GREY),
        (pruned, fields[1], "pruned", plots.PURPLE),
    ):
        plot_decoding(curves, run, label, color)
        plot_fields(panel, run)
    before, after = scores_of(whole)["loss"], scores_of(pruned)["loss"]
    marked, sizes = (pruned.learner.weights[k].abs().numpy() for k in ("pruned", "dendritic"))
    measured = {
        "loss, unpruned": before,
        "loss, pruned": after,
        "loss with only self-connections": scores_of(bare)["loss"],
        "share pruned, self-connections being spared": marked.mean(),
        "their share of the weights' absolute sum": (sizes * marked).sum() / sizes.sum(),
        "single bars of 8, unpruned": _single_bars(whole),
        "single bars of 8, pruned": _single_bars(pruned),
    }
    finding = (
        "As in the authors' code, weak connections decay and can return, and the soma has "
        "recurrent weights of its own in all three runs. With 8 neurons, at most 87.5% can go."
    )
    verdict = Verdict(abs(after.mean() / before.mean() - 1) <= 0.15, measured, finding)
    return Findings(
        {"S9": verdict}, f"{scale.seeds} seeds; the authors' settings", {"pruning": figure}
    )


CORRELATION = Experiment(
    "Figure 4B: correlated bars",
    [
        Claim(
            "4b",
            "dendritic balance separates correlated bars",
            "at p 0.8 the median network finds ≥ 15 of 16 single bars (cosine > 0.9), and the "
            "somatic one ≤ 8; its median loss is lower at every p from 0 to 0.8",
            "single bars at every p; the somatic loss is highest at 0.8",
        )
    ],
    _correlation,
    full_minutes=35,
)
LOCAL = Experiment(
    "Figure S3: the local schemes",
    [
        Claim(
            "S3",
            "the local schemes match the analytic one",
            "on 4 by 4 bars, each one's mean loss is within 15% of the analytic scheme's",
            "the same performance",
        )
    ],
    _local,
    full_minutes=15,
)
PRUNING = Experiment(
    "Figure S9: pruning",
    [
        Claim(
            "S9",
            "90% of dendritic connections can go",
            "on 4 by 4 bars, the slow scheme's mean loss is within 15% of the unpruned one",
            "no change in the outcome",
        )
    ],
    _pruning,
    full_minutes=6,
)
