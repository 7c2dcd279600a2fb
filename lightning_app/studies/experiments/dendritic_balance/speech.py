"""Fig. 5F-H: speech, with and without the shortest of delays."""

from itertools import product
from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.studies.claims import Claim, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import (
    SCHEMES,
    Check,
    Scale,
    field_similarity,
    loss_of,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_chunk, trace_of

_SHOWN = 40_000  # timesteps


def _collapses(ratios: np.ndarray, others: np.ndarray) -> Check:
    """Each has, for each seed, the loss with the delay over that without."""
    ratio, other = interval(ratios), interval(others)
    return Check(
        ratio.low >= 2 and other.low >= 0.85 and other.high <= 1.15,
        f"On spoken digits, the delay multiplies the loss by {ratio:.2f}, and the other scheme's "
        f"by {other:.2f}.",
    )


def _run(lab: Lab) -> Findings:
    assert lab.data
    scale = lab.scaled(Scale(2, shorter=10, update_ms=0.5), Scale(2))
    conditions = list(product(SCHEMES, ["instant", "delayed"]))
    figure, panels = plots.panels(*(", ".join(c).capitalize() for c in conditions), columns=2)
    losses = {}
    measured: dict[str, Any] = {}
    for (name, inhibition), panel in zip(conditions, panels, strict=True):
        options = {
            "model.scheme": SCHEMES[name],
            "model.instant_inhibition": inhibition == "instant",
            "data.path": lab.data / "fsdd" / "recordings",
        }
        run = scale.fit(lab, "speech", options)
        losses[name, inhibition] = measured[f"{name}, {inhibition}"] = loss_of(run)
        measured[f"{name}, {inhibition}: cosine between fields"] = field_similarity(run)
        shown = held_out_chunk(run, min(_SHOWN, run.stream.length("test")))
        step, neuron = np.nonzero(trace_of(run, "spikes", shown)[0])
        panel.plot(step * run.learner.step_ms / 1e3, neuron, "|", color="black", ms=2)
        plots.finish(panel, "time (s)", "neuron")
    measured["a silent network"] = np.mean(
        [chunk.stimulus.square().mean() / 2 for chunk in run.stream.chunks("test")]
    )
    somatic, dendritic = (losses[n, "delayed"] / losses[n, "instant"] for n in SCHEMES)
    check = _collapses(somatic, dendritic)
    verdict = Verdict(
        check.passed,
        measured,
        "The paper's recording is not at hand, and spoken digits stand in for it. Where a network "
        "collapses depends on its input, so they cannot refute the claim.",
        check.summary,
        _collapses(dendritic, somatic).as_control("the dendritic network"),
        Outcome.PARTLY if check.passed else Outcome.NOT_TESTABLE,
    )
    return Findings({"5g": verdict}, str(scale), {"speech": figure})


SPEECH = Experiment(
    "Figure 5F-H: speech",
    [
        Claim(
            "5g",
            "on speech, even 0.05 ms collapses somatic balance",
            "from instant to delayed inhibition, the somatic loss at least doubles and the "
            "dendritic stays within 15%, both over the whole interval",
            "somatic 0.06 → 0.23; dendritic 0.057 → 0.06",
        )
    ],
    _run,
    full_minutes=25,
    needs="fsdd/recordings",
)
