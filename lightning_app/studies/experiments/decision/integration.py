"""Figs. 6.1 and 6.3a: the trained circuit integrates."""

import numpy as np
from matplotlib import colormaps

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.decision.common import Behaviour, reductions, scale, trained
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    held_out_chunk,
    trace_of,
)

_EARLY = np.arange(1, 51)


def _run(lab: Lab) -> Findings:
    run = trained(lab, "hierarchical")
    behaviour, chunk = Behaviour(run), held_out_chunk(run)
    assert chunk.trials
    coherence = chunk.targets["coherence"][chunk.trials.last, 0].numpy()
    outputs = trace_of(run, "output", chunk)
    outputs = outputs.reshape(len(outputs), len(coherence), -1)[..., : len(_EARLY)]
    levels = np.unique(coherence)
    means = np.stack([outputs[:, coherence == level].mean(1) for level in levels], 1)
    variance = np.mean([outputs[:, coherence == level].var(1, ddof=1) for level in levels], 0)
    slopes = np.array([np.polyfit(_EARLY, network.T, 1)[0] for network in means])
    slope_r = np.array([np.corrcoef(levels, network)[0, 1] for network in slopes])
    variance_r = np.array([np.corrcoef(_EARLY, network)[0, 1] for network in variance])
    times = behaviour.curves["chronometric"].y.mean(0)
    slowest = np.abs(levels[(times + times[::-1]).argmax()])
    explained = np.array([reduction.explained for reduction in reductions(run, "P2")])

    figure, panels = plots.panels(
        "Mean output", "Its slope", "Its variance", "Choices", "Decision times", "Components of P2"
    )
    for level, mean in zip(levels, means.mean(0), strict=True):
        panels[0].plot(_EARLY, mean, color=colormaps["coolwarm"](0.5 + level))
    plots.finish(panels[0], "timestep", "output (blue: left, red: right)")
    plots.over_seeds(panels[1], levels, slopes, "", plots.BLUE, marker="o")
    plots.finish(panels[1], "coherence", "output per timestep")
    plots.over_seeds(panels[2], _EARLY, variance, "", plots.BLUE)
    plots.finish(panels[2], "timestep", "variance within a coherence")
    behaviour.plot(panels[3], "psychometric", "", plots.BLUE)
    behaviour.plot(panels[4], "chronometric", "", plots.BLUE)
    plots.over_seeds(panels[5], range(1, 11), explained[:, :10], "", plots.BLUE, marker="o")
    plots.finish(panels[5], "principal component", "share of the variance")

    linear = min(slope_r.min(), variance_r.min()) >= 0.95
    verdicts = {
        "1": Verdict(
            linear and behaviour.accuracy.mean() >= 0.76 and slowest < 0.04,
            {
                "r of slope with coherence": slope_r,
                "r of variance with time": variance_r,
                "accuracy": behaviour.accuracy,
                "slowest at |coherence|": slowest,
                "share that missed the bound": behaviour.metrics["missed"],
            },
        ),
        "3a": Verdict((explained[:, 0] >= 0.6).all(), {"first component of P2": explained[:, 0]}),
    }
    return Findings(verdicts, scale(lab), {"integration": figure})


INTEGRATION = Experiment(
    "Figure 6.1: integration",
    [
        Claim(
            "1",
            "the circuit integrates its evidence",
            "over the first 50 steps, the output's slope is linear in coherence and its variance "
            "in time (r ≥ 0.95 in every network); mean accuracy ≥ 76%; decisions are slowest at "
            "coherence 0 or ±0.032",
            "linear slopes and variance, and a bell-shaped chronometric curve (Fig. 6.1)",
        ),
        Claim(
            "3a",
            "the dynamics are one-dimensional",
            "the first component holds ≥ 60% of the variance, in every network",
            "about 70% (Fig. 6.3a)",
        ),
    ],
    _run,
    full_minutes=1.5,
)
