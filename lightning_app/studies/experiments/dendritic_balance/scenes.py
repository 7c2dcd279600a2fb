"""Figs. 4D and 5A: patches of photographs."""

from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import Interval, interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.dendritic_balance.common import (
    COLORS,
    OTHER_PHOTOGRAPHS,
    SCHEMES,
    Check,
    Scale,
    field_similarity,
    loss_of,
    plot_fields,
)
from lightning_app.studies.lab import Lab

Losses = dict[int, np.ndarray]
"""For each number of neurons, the loss of each seed."""

_FROZEN = {"model.initial_weights": "rectified", "model.feedforward_rate": 0.0}


def _scale(lab: Lab) -> Scale:
    # At higher rates, the bursts of a large somatic network make its weights diverge.
    return lab.scaled(Scale(2, shorter=50, faster=3, update_ms=1), Scale(3, update_ms=1))


def _options(lab: Lab, name: str, neurons: int, ms: float) -> dict[str, Any]:
    assert lab.data
    return {
        "model.scheme": SCHEMES[name],
        "model.neurons": neurons,
        "model.firing_rate": 1_000 / neurons,
        "data.step_ms": ms,
        "data.path": lab.data / "scenes",
    }


def _fit(lab: Lab, name: str, neurons: int, ms: float) -> Model:
    return _scale(lab).fit(lab, "scenes", _options(lab, name, neurons, ms))


def needs_twice(dendritic: Losses, somatic: Losses) -> Check:
    """A power law through each seed's somatic losses gives the size that matches a loss."""
    slope, offset = np.polyfit(np.log([*somatic]), np.log([*somatic.values()]), 1)
    logs = [(np.log(loss) - offset) / slope - np.log(size) for size, loss in dendritic.items()]
    with np.errstate(over="ignore"):  # If the somatic loss does not fall, no size matches.
        factor = Interval(*np.exp(interval(logs)))
    ours, theirs = (
        ", ".join(f"{loss.mean():.4f} with {size}" for size, loss in losses.items())
        for losses in (dendritic, somatic)
    )
    return Check(
        factor.low >= 1.5 and factor.high <= 3,
        f"The loss is {ours} neurons, and the somatic loss {theirs}. To match it, a somatic "
        f"network needs {factor:.3g} times the neurons.",
    )


def _sizes(lab: Lab) -> Findings:
    sizes = lab.scaled([40, 80], [40, 66, 100])
    figure, (curves, *fields) = plots.panels("Loss", "Somatic, 80 neurons", "Dendritic, 40 neurons")
    losses: dict[str, Losses] = {}
    for name, factor, panel in ("somatic", 2, fields[0]), ("dendritic", 1, fields[1]):
        runs = {factor * size: _fit(lab, name, factor * size, 0.1) for size in sizes}
        losses[name] = {size: loss_of(run) for size, run in runs.items()}
        by_seed = np.transpose([*losses[name].values()])
        plots.over_seeds(curves, [*runs], by_seed, name, COLORS[name], marker="o")
        plot_fields(panel, runs[factor * 40])
    plots.finish(curves, "neurons", "test loss")
    # Only thresholds and the decoder learn here, and they settle sooner.
    brief = _scale(lab)._replace(shorter=250, faster=3)
    frozen = brief.fit(lab, "scenes", _options(lab, "dendritic", 40, 0.1) | _FROZEN)
    control = needs_twice({40: loss_of(frozen)}, losses["somatic"])
    verdict = _scale(lab).verdict(
        needs_twice(losses["dendritic"], losses["somatic"]),
        control.as_control("a dendritic network with frozen random feedforward weights"),
        {f"{name}, {n} neurons": loss for name in losses for n, loss in losses[name].items()},
        OTHER_PHOTOGRAPHS,
    )
    return Findings({"4d": verdict}, str(_scale(lab)), {"scenes": figure})


def _collapses(run: Model, other: Model) -> Check:
    loss, others = loss_of(run), loss_of(other)
    ratio, alike = interval(loss / others), interval(field_similarity(run))
    return Check(
        ratio.low >= 1.3 and alike.low >= 0.9,
        f"The loss, {loss.mean():.4f}, is {ratio:.2f} times the other scheme's. The mean cosine "
        f"between two neurons' fields is {alike:.2f}.",
    )


def _delays(lab: Lab) -> Findings:
    delays = lab.scaled([1.0, 3.0], [0.1, 0.3, 1.0, 3.0, 10.0], [1.0])
    figure, (curves, *fields) = plots.panels("Loss", "Somatic, 1 ms", "Dendritic, 1 ms")
    measured: dict[str, Any] = {}
    judged = {}
    for name, panel in zip(SCHEMES, fields, strict=True):
        runs = {ms: _fit(lab, name, 200, ms) for ms in delays}
        losses = {f"{name}, {ms:g} ms": loss_of(run) for ms, run in runs.items()}
        judged[name] = runs[1.0]
        measured |= losses | {f"{name}, cosine between fields": field_similarity(runs[1.0])}
        plots.over_seeds(
            curves, delays, np.transpose([*losses.values()]), name, COLORS[name], marker="o"
        )
        plot_fields(panel, runs[1.0])
    plots.finish(curves, "delay (ms)", "test loss", xscale="log")
    curves.set_xticks(delays, [f"{ms:g}" for ms in delays])
    curves.minorticks_off()
    somatic, dendritic = judged.values()
    verdict = _scale(lab).verdict(
        _collapses(somatic, dendritic),
        _collapses(dendritic, somatic).as_control("the dendritic network at the same delay"),
        measured,
        OTHER_PHOTOGRAPHS,
    )
    return Findings({"5a": verdict}, str(_scale(lab)), {"delays": figure})


SIZES = Experiment(
    "Figure 4D: natural scenes",
    [
        Claim(
            "4d",
            "somatic balance needs about twice the neurons",
            "somatic networks are trained at twice each dendritic size; over sizes and seeds, the "
            "interval of the size that matches the dendritic loss lies between 1.5 and 3 times",
            "about twice as many for the same loss",
        )
    ],
    _sizes,
    full_minutes=700,
    needs="scenes",
)
DELAYS = Experiment(
    "Figure 5A: delays",
    [
        Claim(
            "5a",
            "delay collapses somatic balance only",
            "with 200 neurons at 1 ms, the somatic loss is ≥ 1.3 times the dendritic, and the mean "
            "cosine between somatic fields is ≥ 0.9, both over their whole interval",
            "beyond 0.3 ms all somatic neurons learn the same weights",
        )
    ],
    _delays,
    full_minutes=500,
    needs="scenes",
)
