"""Figs. 4B, S3 and S9: correlated bars."""

from typing import Any

import numpy as np

from datamodules.bars import Bars
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    SCHEMES,
    Check,
    Scale,
    loss_of,
    plot_decoding,
    plot_fields,
    unit_fields,
)
from lightning_app.studies.experiments.dendritic_balance.currents import (
    CRITERION,
    balances,
    currents_of,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import learning_curve

Scan = dict[float, Model]
"""A run for each correlation."""

_AUTHORS_BARS = {"data.repeats": True}
_LOCAL = "simultaneous", "decay", "slow"


def _scale(lab: Lab) -> Scale:
    return lab.scaled(Scale(4, shorter=10, faster=10), Scale(10))


def _single_bars(run: Model) -> np.ndarray:
    """How many of the bars some neuron's weights match, with a cosine above 0.9."""
    assert isinstance(run.stream, Bars)
    bars = run.stream.bars / np.linalg.norm(run.stream.bars[0])
    return ((unit_fields(run) @ bars.T).max(1) > 0.9).sum(1)


def _separates(runs: Scan, others: Scan) -> Check:
    found, theirs = (np.median(_single_bars(scan[0.8])) for scan in (runs, others))
    ratios = {p: interval(loss_of(runs[p]) / loss_of(others[p])) for p in runs}
    worst = max(ratios, key=lambda p: ratios[p].high)
    shown = ", ".join(f"{ratios[p]:.2f} at p {p:g}" for p in sorted({worst, 0.0, 0.8}))
    return Check(
        found >= 15 and theirs <= 8 and ratios[worst].high < 1,
        f"At p 0.8 the median network finds {found:g} of 16 single bars, and the other scheme's "
        f"{theirs:g}. The ratio of their losses is {shown}.",
    )


def _correlation(lab: Lab) -> Findings:
    figure, (losses, *fields) = plots.panels("Loss", "Somatic, p 0.8", "Dendritic, p 0.8")
    chances = lab.scaled([0.0, 0.2, 0.4, 0.6, 0.8], [0.0, 0.2, 0.4, 0.6, 0.8], [0.0, 0.8])
    measured: dict[str, Any] = {}
    scans = {}
    for (name, scheme), panel in zip(SCHEMES.items(), fields, strict=True):
        options = _AUTHORS_BARS | {"model.scheme": scheme}
        runs = {p: _scale(lab).fit(lab, "bars", options | {"data.correlation": p}) for p in chances}
        scans[name], loss = runs, np.array([loss_of(run) for run in runs.values()])
        measured[f"single bars at p 0.8, {name}"] = _single_bars(runs[0.8])
        for p, median in zip(chances, np.median(loss, 1), strict=True):
            measured[f"median loss at p {p:g}, {name}"] = median
        plots.over_seeds(losses, chances, loss.T, name, COLORS[name], marker="o")
        plot_fields(panel, runs[0.8])
    plots.finish(losses, "correlation p", "test loss")
    somatic, dendritic = scans.values()
    control = _separates(somatic, dendritic).as_control("the somatic scheme")
    verdict = _scale(lab).verdict(_separates(dendritic, somatic), control, measured)
    return Findings({"4b": verdict}, str(_scale(lab)), {"bars": figure})


def _matches(run: Model, loss: np.ndarray, reference: np.ndarray) -> Check:
    """The same outcome is the same loss and the same fields."""
    ratio, found = interval(loss / reference), np.median(_single_bars(run))
    return Check(
        ratio.low >= 0.85 and ratio.high <= 1.15 and found >= 7,
        f"{ratio:.2f} times the loss, with {found:g} of 8 single bars in the median network",
    )


def _all_match(runs: dict[str, Model], analytic: Model) -> Check:
    checks = {name: _matches(run, loss_of(run), loss_of(analytic)) for name, run in runs.items()}
    return Check(
        all(check.passed for check in checks.values()),
        " ".join(f"The {name} scheme has {check.summary}." for name, check in checks.items()),
    )


def _local(lab: Lab) -> Findings:
    scale = _scale(lab)
    small = _AUTHORS_BARS | {"model.neurons": 8, "data.size": 4, "data.correlation": 0.7}
    runs = {s: scale.fit(lab, "bars", small | {"model.scheme": s}) for s in SCHEMES.values()}
    for scheme in _LOCAL:
        # At higher rates, the simultaneous scheme's fields are too noisy to count as single bars.
        its_scale = Scale(scale.seeds) if scheme == "simultaneous" else scale
        runs[scheme] = its_scale.fit(lab, f"bars_{scheme}", _AUTHORS_BARS)
    figure, (curves, *fields) = plots.panels("Learning", *map(str.capitalize, runs))
    colors = plots.ORANGE, plots.BLUE, plots.GREEN, plots.PURPLE, plots.PINK
    for (scheme, run), panel, color in zip(runs.items(), fields, colors, strict=True):
        plot_decoding(curves, run, scheme, color)
        plot_fields(panel, run)
    somatic = _all_match({"somatic": runs["somatic"]}, runs["analytic"])
    alike = scale.verdict(
        _all_match({scheme: runs[scheme] for scheme in _LOCAL}, runs["analytic"]),
        somatic.as_control("a network without compartments"),
        {f"loss, {scheme}": loss_of(run) for scheme, run in runs.items()}
        | {f"single bars of 8, {scheme}": _single_bars(run) for scheme, run in runs.items()},
    )
    learned = currents_of(runs["simultaneous"])
    frozen = _AUTHORS_BARS | {"model.recurrent_rate": 0.0, "model.feedforward_rate": 0.0}
    naive = scale._replace(shorter=1_000).fit(
        lab, "bars_simultaneous", frozen | {"model.initial_weights": "rectified"}
    )
    balanced = Scale(scale.seeds).verdict(
        balances(learned),
        balances(currents_of(naive)).as_control("a network with frozen random weights"),
        {"share cancelled in compartments": np.array([c.cancelled(False) for c in learned])},
    )
    return Findings(
        {"S3": alike, "2cLearned": balanced},
        f"{scale}. The simultaneous scheme has the paper's length and rates",
        {"local_schemes": figure},
    )


def _pruning(lab: Lab) -> Findings:
    scale = Scale(lab.scaled(3, 10))
    # The authors' rates are high here, so like them we average the last five of 40 validations.
    often = {} if lab.tiny else {"trainer.val_check_interval": 0.025, "data.held_out_patterns": 500}
    runs = whole, pruned, bare = [
        scale.fit(lab, "bars_pruned", _AUTHORS_BARS | often | {"model.pruned_share": share})
        for share in (0, 0.9, 1)
    ]
    labels, colors = ("unpruned", "pruned", "self-connections only"), (plots.GREY, *COLORS.values())
    figure, (curves, *fields) = plots.panels("Learning", *map(str.capitalize, labels), columns=4)
    for run, panel, label, color in zip(runs, fields, labels, colors, strict=True):
        plot_decoding(curves, run, label, color)
        plot_fields(panel, run)
    losses = [learning_curve(run, "val/loss")[1][:, -5:].mean(1) for run in runs]

    def unchanged(run: Model) -> Check:
        passed, summary = _matches(run, losses[runs.index(run)], losses[0])
        share = run.learner.weights["pruned"].mean()
        return Check(passed, f"Pruning {share:.0%} of the connections gives {summary}.")

    marked, sizes = (pruned.learner.weights[k].abs().numpy() for k in ("pruned", "dendritic"))
    measured = {f"loss, {label}": loss for label, loss in zip(labels, losses, strict=True)} | {
        "share pruned, self-connections being spared": marked.mean(),
        "their share of the weights' absolute sum": (sizes * marked).sum() / sizes.sum(),
        "single bars of 8, unpruned": _single_bars(whole),
        "single bars of 8, pruned": _single_bars(pruned),
    }
    verdict = scale.verdict(
        unchanged(pruned),
        unchanged(bare).as_control("a network left with only self-connections"),
        measured,
        "Fewer than 90% go: as in the authors' code, self-connections are spared, and weak "
        "connections decay and can return.",
    )
    return Findings({"S9": verdict}, f"{scale}; losses on validation data", {"pruning": figure})


CORRELATION = Experiment(
    "Figure 4B: correlated bars",
    [
        Claim(
            "4b",
            "dendritic balance separates correlated bars",
            "at p 0.8 the median network finds ≥ 15 of 16 single bars, and the somatic one ≤ 8; "
            "at every p from 0 to 0.8, the interval of the ratio of their losses is below 1",
            "single bars at every p; the somatic loss is highest at 0.8",
        )
    ],
    _correlation,
    full_minutes=45,
)
LOCAL = Experiment(
    "Figure S3: the local schemes",
    [
        Claim(
            "S3",
            "the local schemes match the analytic one",
            "on 4 by 4 bars, the interval of each one's loss is within 15% of the analytic "
            "scheme's, and its median network finds ≥ 7 of 8 single bars",
            "the same performance, and very similar weights",
        ),
        Claim(
            "2cLearned",
            "recurrent plasticity learns to balance each compartment",
            f"in the simultaneous scheme on bars, {CRITERION}",
            "the first of its two experimental predictions (Eq. 8)",
        ),
    ],
    _local,
    full_minutes=20,
)
PRUNING = Experiment(
    "Figure S9: pruning",
    [
        Claim(
            "S9",
            "90% of dendritic connections can go",
            "on 4 by 4 bars, the interval of the slow scheme's loss is within 15% of the unpruned "
            "one, and the median network finds ≥ 7 of 8 single bars",
            "no change in the outcome",
        )
    ],
    _pruning,
    full_minutes=8,
)
