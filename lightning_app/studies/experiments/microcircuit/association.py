"""Fig. 1: a new target makes an apical error, which learning removes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Verdict
from lightning_app.studies.experiments.microcircuit import common
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import scores_of

_WINDOW = 100  # Timesteps, of 0.1 ms.
_ONSET = 100  # The teacher starts after this many windows, which make a second.
_FROZEN = {"model.rate": 0}


class _Course(NamedTuple):
    """The norms are [seeds, windows], and the untaught output's errors [seeds]."""

    apical: np.ndarray
    mismatch: np.ndarray
    error_before: np.ndarray
    error_after: np.ndarray

    def levels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The apical potential's noise floor, its peak, and its mean in the last second."""
        floor, taught = self.apical[:, _ONSET // 2 : _ONSET], self.apical[:, _ONSET:]
        return floor.mean(1), taught.max(1), taught[:, -_ONSET:].mean(1)


def _network(lab: Lab, seed: int, options: dict[str, Any]) -> Model:
    """A run for each seed, since replicas would share their association."""
    given = {"seed_everything": seed, "data.patterns": lab.scaled(150, 150, 40), **options}
    return lab.untrained("association", "microcircuit/association", given)


def _learn(runs: list[Model]) -> _Course:
    """Trained here, since the claim is about the taught circuit from moment to moment."""
    rows = []
    for run in runs:
        before = scores_of(run)["loss"]
        parts = [run.engine.learn(run.parts.mark(chunk)) for chunk in run.stream.chunks("train")]
        norms = (np.hstack([part[name] for part in parts]) for name in common.NORMS)
        windows = (norm.reshape(1, -1, _WINDOW).mean(2) for norm in norms)
        rows.append((*windows, before, scores_of(run)["loss"]))
    return _Course(*map(np.concatenate, zip(*rows, strict=True)))


def _judge(course: _Course) -> tuple[bool, str]:
    floor, peak, end = course.levels()
    rise_left, error_left = (end - floor) / (peak - floor), course.error_after / course.error_before
    return bool(((peak > 2 * floor) & (rise_left < 0.2) & (error_left < 0.05)).all()), (
        f"The apical potential's norm rises from a noise floor of {floor.mean():.2f} to "
        f"{interval(peak):.1f}, and {interval(100 * rise_left):.1f} percent of that rise is left "
        f"in the last second. The untaught output's squared error goes from "
        f"{course.error_before.mean():.3g} to {course.error_after.mean():.2g}."
    )


def _apical_inputs(run: Model) -> np.ndarray:
    """[2, timesteps, cells]: feedback and interneuron input, 100 ms either side of the onset."""
    chunk = run.stream.read("train", 0, 2_500)
    chunk.gate = (torch.arange(chunk.steps) >= 1_500).float().view(1, -1, 1)
    traces = common.taught(run, chunk, ["pyramidal2", "apical1"])
    # Dendrites see the last timestep's rates. B is fixed, whereas P changes as we record.
    feedback = traces["pyramidal2"][499:-1] @ run.weights()["top_down1"].T
    return np.array([feedback, traces["apical1"][500:] - feedback])


def _plot_traces(panel: Axes, feedback: np.ndarray, lateral: np.ndarray) -> None:
    ms = np.linspace(-100, 100, len(feedback))
    panel.axvspan(0, 100, color=plots.GREEN, alpha=0.08, lw=0, label="teacher on")
    panel.plot(ms, feedback, color=plots.BLUE, lw=1, label="top-down feedback")
    panel.plot(ms, lateral, color=plots.ORANGE, lw=1, label="interneuron input")
    panel.plot(ms, feedback + lateral, color=plots.GREY, lw=1, label="apical potential: their sum")
    panel.set(xlabel="time from the teacher's onset (ms)", ylabel="potential")


def _figure(fresh: Model, trained: Model, courses: dict[str, _Course]) -> Figure:
    figure, panels = plots.panels(
        "Before learning", "After learning", "Interneurons", "Apical dendrites", columns=2
    )
    before, after = _apical_inputs(fresh), _apical_inputs(trained)
    cell = np.abs(before.sum(0).mean(0)).argmax()
    panels[1].sharey(panels[0])
    for panel, inputs in zip(panels, (before, after), strict=False):
        _plot_traces(panel, *inputs[..., cell])
    plots.legend_above(panels[1], columns=2)
    for panel, metric in zip(panels[2:], ("mismatch", "apical"), strict=True):
        for (label, course), color in zip(courses.items(), (plots.BLUE, plots.GREY), strict=True):
            norm = getattr(course, metric)
            plots.over_seeds(panel, np.arange(norm.shape[1]) / _ONSET - 1, norm, label, color, lw=1)
        plots.finish(
            panel, "time from the teacher's onset (s)", common.NORMS[metric], ylim=(0, None)
        )
        plots.legend_above(panel, columns=2)
    return figure


def _run(lab: Lab) -> Findings:
    seeds = range(common.seeds(lab))
    runs, frozen = ([_network(lab, seed, own) for seed in seeds] for own in ({}, _FROZEN))
    course, control = _learn(runs), _learn(frozen)
    labels = "apical before", "at its peak", "in the last second", "untaught error before", "after"
    values = *course.levels(), course.error_before, course.error_after
    passed, summary = _judge(course)
    verdict = Verdict(
        passed,
        dict(zip(labels, values, strict=True)),
        summary=summary,
        control=Control("the circuit without plasticity", *_judge(control)),
    )
    figure = _figure(
        _network(lab, 0, {}), runs[0], {"microcircuit": course, "no plasticity": control}
    )
    scale = f"{len(seeds)} seeds, 30-20-10, {course.apical.shape[1] / _ONSET:g} s"
    return Findings({"1": verdict}, scale, {"association": figure})


ASSOCIATION = Experiment(
    "Figure 1: a single association",
    [
        Claim(
            "1",
            "a new target makes an apical error that learning removes",
            "in every seed the apical potential at least doubles, and its rise above the noise "
            "floor then falls below a fifth; without the teacher, the output's error is under 5% "
            "of what it was",
            "a deflection before learning, and none after",
        )
    ],
    _run,
    full_minutes=0.3,
)
