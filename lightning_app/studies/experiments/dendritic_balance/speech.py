"""Fig. 5F-H: speech, with and without the shortest of delays."""

from itertools import product
from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import (
    SCHEMES,
    Scale,
    field_similarity,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_chunk, scores_of, trace_of

_SHOWN = 40_000  # timesteps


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
        losses[name, inhibition] = measured[f"{name}, {inhibition}"] = scores_of(run)["loss"]
        measured[f"{name}, {inhibition}: cosine between fields"] = field_similarity(run)
        step, neuron = np.nonzero(trace_of(run, "spikes", held_out_chunk(run, _SHOWN))[0])
        panel.plot(step * run.learner.step_ms / 1e3, neuron, "|", color="black", ms=2)
        plots.finish(panel, "time (s)", "neuron")
    measured["a silent network"] = np.mean(
        [chunk.stimulus.square().mean() / 2 for chunk in run.stream.chunks("test")]
    )
    somatic, dendritic = (
        losses[n, "delayed"].mean() / losses[n, "instant"].mean() for n in SCHEMES
    )
    finding = (
        "On the spoken digits the somatic network does not collapse, nor when it is trained for "
        "the paper's length. Its loss is higher than the dendritic one with or without the delay."
    )
    verdict = Verdict(
        somatic >= 2 and abs(dendritic - 1) <= 0.15, measured, finding if somatic < 1.2 else ""
    )
    stand_in = (
        "Spoken digits stand in for the paper's speech, so absolute losses are not comparable"
    )
    return Findings({"5g": verdict}, f"{scale}. {stand_in}", {"speech": figure})


SPEECH = Experiment(
    "Figure 5F-H: speech",
    [
        Claim(
            "5g",
            "on speech, even 0.05 ms collapses somatic balance",
            "from instant to delayed inhibition, the somatic loss at least doubles and the "
            "dendritic stays within 15%",
            "somatic 0.06 → 0.23; dendritic 0.057 → 0.06",
        )
    ],
    _run,
    full_minutes=25,
    needs="fsdd/recordings",
)
