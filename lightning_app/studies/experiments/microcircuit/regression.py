"""Fig. 2: the circuit imitates a teacher network, in continuous time."""

from typing import cast

import numpy as np
import torch
from matplotlib.figure import Figure

from datamodules.associations import TeacherNetwork
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.microcircuit import common
from lightning_app.studies.lab import Lab, as_scan
from lightning_app.studies.measuring import held_out_chunk, scores_of
from lit_models.microcircuit.circuit import Circuit

_CONFIG = "microcircuit/regression_sparse"
_SHALLOW = {"model.basal_rates": [0, 0.15]}
# Feedback that nothing cancels can run away, and a scan survives a replica that does.
_FROZEN = {"model.to_inter_rates": 0, "model.from_inter_rates": 0} | as_scan({"model.rate": 1})
_MOST_ANGLE = 60
_SHOWN_PATTERNS = 6
Scores = dict[str, np.ndarray]


def _rates(run: Model, potentials: np.ndarray | torch.Tensor) -> np.ndarray:
    return cast(Circuit, run.learner).transfer.of(torch.as_tensor(potentials)).numpy()


def _affine_error(run: Model, patterns: int) -> float:
    """The test error of the least-squares affine map from training patterns to target rates."""
    train, test = cast(TeacherNetwork, run.stream).draw("train", 0, patterns), held_out_chunk(run)
    seen, unseen = (np.c_[x, np.ones(len(x))] for x in (train["stimulus"], test.stimulus.numpy()))
    fitted = unseen @ np.linalg.lstsq(seen, _rates(run, train["target"]))[0]
    return float(np.square(_rates(run, test.targets["target"]) - fitted).sum(1).mean())


def _judge(scores: Scores, shallow: Scores, affine: float) -> tuple[bool, bool, str]:
    """Whether the error is low enough, whether the weights are aligned, and a summary."""
    loss, angle = scores["loss"], interval(scores["angle1"])
    # Replicas of the same number share their starting weights and their stream.
    of_shallow, of_affine = interval(loss / shallow["loss"][: len(loss)]), interval(loss / affine)
    summary = (
        f"The output rates' squared error is {np.nanmean(loss):.3g}, which is {of_shallow:.2f} of "
        f"the shallow learner's and {of_affine:.2f} of the best affine map's. W₂ is {angle:.0f} "
        "degrees from Bᵀ."
    )
    return of_shallow.high <= 0.6 and of_affine.high < 1, angle.mean <= _MOST_ANGLE, summary


def _curves(runs: dict[str, Model], affine: float) -> Figure:
    figure, (errors, angles, apical) = plots.panels("Error", "Alignment", "Apical dendrites")
    colors = plots.BLUE, plots.GREY, plots.ORANGE
    for (label, run), color in zip(runs.items(), colors, strict=True):
        for panel, metric in (errors, "loss"), (angles, "angle1"), (apical, "apical"):
            common.plot_metric(panel, run, metric, label * (panel is angles), color)
    errors.axhline(affine, color="black", ls=":", label="best affine map (test patterns)")
    plots.finish(errors, "thousands of patterns", "squared error", ylim=(0, None))
    plots.finish(angles, "thousands of patterns", "angle between W₂ and Bᵀ (°)")
    plots.finish(
        apical, "thousands of patterns", f"untaught {common.NORMS['apical']}", ylim=(0, None)
    )
    return figure


def _traces(fresh: Model, trained: Model) -> Figure:
    """The same patterns before and after. The cells shown are those that these move most."""
    titles = "Before learning", "After learning", *[""] * 4
    figure, panels = plots.panels(*titles, columns=2)
    figure.set_figheight(6.6)
    chunk = trained.stream.read("val", 0, trained.stream.trial_start(_SHOWN_PATTERNS))
    ms, wanted = np.arange(chunk.steps) * trained.learner.step_ms, chunk.targets["target"]
    both = [common.taught(run, chunk, ["pyramidal2", "apical1"]) for run in (fresh, trained)]
    target = _rates(trained, wanted)
    output, hidden = target.var(0).argmax(), both[0]["apical1"].var(0).argmax()
    for column, traces in enumerate(both):
        rates, apical, sensory = panels[column::2]
        rates.plot(ms, traces["pyramidal2"][:, output], color=plots.BLUE, lw=1, label="output cell")
        rates.plot(ms, target[:, output], color="black", ls="--", lw=1, label="its target")
        apical.plot(ms, traces["apical1"][:, hidden], color=plots.GREY, lw=1)
        sensory.plot(ms, chunk.stimulus[:, 0], color=plots.GREEN, lw=1)
        plots.finish(rates, "", "rate")
        plots.finish(apical, "", "apical potential")
        plots.finish(sensory, "time (ms)", "one input")
    for before, after in zip(panels[::2], panels[1::2], strict=True):
        after.sharey(before)
        after.autoscale()
    return figure


def _run(lab: Lab) -> Findings:
    seeds, patterns = common.seeds(lab), lab.scaled(60_000, 180_000, 100)
    length = common.length(lab, patterns, held_out=500)
    arms = {
        "microcircuit": common.replicas(seeds),
        "shallow": common.replicas(seeds) | _SHALLOW,
        "I and P frozen": common.replicas(common.CONTROL_SEEDS) | _FROZEN,
    }
    runs = {label: lab.fit("regression", _CONFIG, length | own) for label, own in arms.items()}
    deep, shallow, frozen = map(scores_of, runs.values())
    affine = _affine_error(runs["microcircuit"], patterns)
    accurate, aligned, summary = _judge(deep, shallow, affine)
    *met, control_summary = _judge(frozen, shallow, affine)
    # The paper's statement, which the criterion's margin and angle make more exact.
    better = all(interval(deep["loss"] - other).high < 0 for other in (shallow["loss"], affine))
    finding = shortened = f"The run has {patterns:,} patterns, where the paper has ten million."
    if better and not accurate:
        finding += " The circuit beats both rivals, but not surely by the criterion's margin."
    if not aligned:
        finding += f" W₂ is not within {_MOST_ANGLE}° of Bᵀ by then."
    verdict = Verdict(
        accurate and aligned,
        {
            "error": deep["loss"],
            "shallow's error": shallow["loss"],
            "the best affine map's error": affine,
            "angle (°)": deep["angle1"],
        },
        finding,
        f"{summary} {shortened}",
        Control("the circuit with I and P frozen", all(met), control_summary),
        Outcome.PARTLY if better else None,
    )
    figures = {
        "regression": _curves(runs, affine),
        "regression_traces": _traces(
            lab.untrained("regression", _CONFIG, length), runs["microcircuit"]
        ),
    }
    scale = f"{seeds} seeds ({common.CONTROL_SEEDS} for the control), {patterns:,} patterns"
    return Findings({"2": verdict}, scale, figures)


REGRESSION = Experiment(
    "Figure 2: nonlinear regression",
    [
        Claim(
            "2",
            "regression beats a shallow learner, with no phases",
            "the error's interval lies below 0.6 of the shallow learner's and below the best "
            f"affine map's, and W₂ is on average within {_MOST_ANGLE}° of Bᵀ",
            "considerably better; about 45°",
        )
    ],
    _run,
    full_minutes=22,
)
