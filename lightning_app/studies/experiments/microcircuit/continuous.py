"""Figs. 1, 2 and S1: the circuit in continuous time."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes

from datamodules.chunk import Chunk
from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    held_out_chunk,
    learning_curve,
    plot_learning,
    scores_of,
)
from lit_models.microcircuit.circuit import Circuit

_NORMS = {"apical": "‖apical potential‖", "mismatch": "‖output - interneurons‖"}


def _seeds(lab: Lab) -> int:
    return lab.scaled(4, 10)


def _plot(
    panel: Axes, run: Model, metric: str, y: str, label: str = "", color: str = plots.BLUE
) -> None:
    plot_learning(run, panel, label, color, f"val/{metric}", per=1e3 / run.learner.step_ms)
    plots.finish(panel, "time (s)", y, yscale="linear" if "angle" in metric else "log")


def _self_prediction(lab: Lab) -> Findings:
    run = lab.fit("untaught", "microcircuit/self_predicting", {"model.replicas": _seeds(lab)})
    figure, panels = plots.panels("Apical dendrites", "Interneurons", columns=2)
    left = {}
    for (metric, label), panel in zip(_NORMS.items(), panels, strict=True):
        _plot(panel, run, metric, label)
        values = learning_curve(run, f"val/{metric}")[1]
        left[f"{metric}, as a share of its start"] = values[:, -1] / values[:, 0]
    verdict = Verdict(all((shares < 0.1).all() for shares in left.values()), left)
    scale = f"{_seeds(lab)} seeds, 30-20-10, 10,000 patterns; measured without noise"
    return Findings({"S1": verdict}, scale, {"self_predicting": figure})


def _association(lab: Lab) -> Findings:
    figure, panels = plots.panels("Apical dendrites", "The output", columns=2)
    measured: dict[str, np.ndarray] = {}
    passes = {}
    for label, noise, color in ("with noise", 0.1, plots.BLUE), ("without", 0.0, plots.GREY):
        options = {"model.replicas": _seeds(lab), "model.noise": noise}
        run, window = lab.untrained("association", "microcircuit/association", options), 100
        before, onset = scores_of(run)["loss"], run.parts.gate.closed_until // window
        # Trained here, since the claim is about the taught circuit from moment to moment.
        traces = [run.engine.learn(run.parts.mark(chunk)) for chunk in run.stream.chunks("train")]
        apical, loss = (
            np.hstack([part[name] for part in traces]).reshape(len(before), -1, window).mean(2)
            for name in ("apical", "loss")
        )
        rest, end = apical[:, onset // 2 : onset].mean(1), apical[:, -100:].mean(1)
        peak, after = apical[:, onset:].max(1), scores_of(run)["loss"]
        values = {"apical before": rest, "at its peak": peak, "in the last second": end}
        values |= {"untaught error before": before, "after": after}
        measured |= {f"{label}: {name}": seeds for name, seeds in values.items()}
        passes[noise] = (peak > 2 * rest) & (end < peak / 5) & (after < before / 20)
        measured[f"{label}: seeds that pass"] = passes[noise].sum()
        seconds = np.arange(apical.shape[1]) * window * run.learner.step_ms / 1e3
        for panel, series in zip(panels, (apical, loss), strict=True):
            plots.over_seeds(panel, seconds, series, label, color)
    plots.finish(panels[0], "time (s); the teacher starts at 1", _NORMS["apical"])
    plots.finish(panels[1], "time (s)", "squared error", yscale="log")
    finding = (
        "The apical potential returns to where it was before the teacher, but the somata's noise "
        "can hold that floor above a fifth of the peak."
    )
    verdict = Verdict(passes[0.1].all(), measured, "" if passes[0.1].all() else finding)
    return Findings({"1": verdict}, f"{_seeds(lab)} seeds, 30-20-10, 15 s", {"association": figure})


def _least_squares(run: Model) -> dict[str, float]:
    """The test errors of two fits that need no hidden layer, to judge the others by."""

    def pairs(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        rates = cast(Circuit, run.learner).transfer.of(chunk.targets["target"])
        return np.c_[chunk.stimulus.numpy(), np.ones(chunk.steps)], rates.numpy()

    middles = [run.stream.read("train", 500 + 1_000 * k, 1) for k in range(2_000)]
    x, y = (np.vstack(part) for part in zip(*map(pairs, middles), strict=True))
    inputs, wanted = pairs(held_out_chunk(run))
    fits = {"a constant": y.mean(0), "the best affine map": inputs @ np.linalg.lstsq(x, y)[0]}
    return {f"{k}'s error": np.square(wanted - fit).sum(1).mean() for k, fit in fits.items()}


def _regression(lab: Lab) -> Findings:
    options = {"model.replicas": _seeds(lab), "data.patterns": lab.scaled(10_000, 50_000)}
    deep, shallow = (
        lab.fit("regression", "microcircuit/regression", options | frozen)
        for frozen in ({}, {"model.basal_rates": [0, 1.5e-4]})
    )
    figure, (errors, angles, apical) = plots.panels("Error", "Alignment", "Apical dendrites")
    for run, label, color in (deep, "microcircuit", plots.BLUE), (shallow, "shallow", plots.GREY):
        _plot(errors, run, "loss", "squared error", label, color)
        _plot(angles, run, "angle1", "angle between W₂ and Bᵀ (°)", color=color)
    _plot(apical, deep, "apical", f"untaught {_NORMS['apical']}")
    ours, theirs = scores_of(deep), scores_of(shallow)
    verdict = Verdict(
        ours["loss"].mean() <= 0.6 * theirs["loss"].mean() and ours["angle1"].mean() <= 60,
        {"error": ours["loss"], "shallow's error": theirs["loss"], "angle (°)": ours["angle1"]}
        | _least_squares(deep),
    )
    scale = (
        f"{_seeds(lab)} seeds, {options['data.patterns']:,} patterns where the paper has ten "
        "million; a plain softplus, a smaller teacher output and higher rates make up for that"
    )
    return Findings({"2": verdict}, scale, {"regression": figure})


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
    _self_prediction,
    full_minutes=1,
)
ASSOCIATION = Experiment(
    "Figure 1: a single association",
    [
        Claim(
            "1",
            "a new target makes an apical error that learning removes",
            "in every seed the apical potential at least doubles, then falls below a fifth of its "
            "peak; without the teacher, the output's error is under 5% of what it was",
            "a deflection before learning, and none after",
        )
    ],
    _association,
    full_minutes=0.1,
)
REGRESSION = Experiment(
    "Figure 2: nonlinear regression",
    [
        Claim(
            "2",
            "regression beats a shallow learner, with no phases",
            "the mean error is ≤ 0.6 of shallow's, and W₂ is within 60° of Bᵀ",
            "considerably better; about 45°",
        )
    ],
    _regression,
    full_minutes=10,
)
