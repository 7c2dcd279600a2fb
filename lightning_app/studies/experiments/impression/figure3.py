"""Figs. 3 and S1: the duration of the phases."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import channel_correlation
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, SYNTHETIC, sized
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    held_out_chunk,
    plot_learning,
    scores_of,
    trace_of,
)

_DURATIONS = list(range(2, 33, 3))


def perception(run: Model) -> np.ndarray:
    """How well the stimulus layer follows the stimulus under the training gate, by replica."""
    chunk = run.parts.gate.mark(held_out_chunk(run), run.learner)
    return np.array(
        [
            channel_correlation(layer, chunk.stimulus.numpy())
            for layer in trace_of(run, "layer0", chunk)
        ]
    )


def _run(lab: Lab) -> Findings:
    seeds = lab.scaled(4, 20)
    options = sized(10, 4, 1_000_000) | {"model.rate": 5e-4, "model.replicas": seeds}
    gates = [(k, k) for k in _DURATIONS] + [(32, 2), (1000, 1000)]
    runs = {
        gate: lab.fit(
            f"phases{gate[0]}-{gate[1]}",
            SYNTHETIC,
            options | {"gate.open_steps": gate[0], "gate.closed_steps": gate[1]},
        )
        for gate in gates
    }
    initial = scores_of(lab.untrained("phases", SYNTHETIC, options))["loss"]
    final = {gate: scores_of(run)["loss"] for gate, run in runs.items()}
    following, rare = (
        np.array([perception(runs[k, k]) for k in _DURATIONS]),
        perception(runs[32, 2]),
    )
    longer = lab.fit(
        "phases32-2-longer", SYNTHETIC, options | {"gate.open_steps": 32, "trainer.max_epochs": 4}
    )
    short, long = initial - final[2, 2], initial - final[32, 32]
    verdicts = {
        "3a": Verdict(
            following[0].mean() >= 0.85 and (np.diff(following.mean(1)) < 0).all(),
            {f"correlation at K = {k}": following[_DURATIONS.index(k)] for k in (2, 8, 32)},
        ),
        "3b": Verdict(
            abs(short.mean() / long.mean() - 1) <= 0.05,
            {
                "fall at K = 2": short,
                "fall at K = 32": long,
            }
            | {f"final loss at K = {k}": final[k, k] for k in (2, 32, 1000)},
            "The fall is nearly all of the initial loss at any K, so this criterion is easy to "
            "meet. "
            "The final losses are not alike: short phases end lower.",
        ),
        "S1": Verdict(
            final[32, 2].mean() <= 0.1 * initial.mean() and rare.mean() >= 0.97,
            {"initial loss": initial, "final loss": final[32, 2], "correlation": rare}
            | {"after four times as long": perception(longer)},
            "The latents grow only in generative steps, and 32:2 has few of those. While they are "
            "small, the top layer's fixed noise disturbs perception more.",
        ),
    }

    titles = "Phases of 2 timesteps", "Phases of 32 timesteps", "Perception while learning", "Loss"
    figure, (*examples, correlation, loss) = plots.panels(*titles, columns=2, letters="cdef")
    for panel, k, color in zip(examples, (2, 32), (plots.BLUE, plots.PINK), strict=True):
        run, chunk = runs[k, k], held_out_chunk(runs[k, k], 250)
        panel.plot(
            trace_of(run, "layer1", chunk)[0, :, 0], color=plots.GREEN, lw=2, label="inference only"
        )
        gated = trace_of(run, "layer1", run.parts.gate.mark(chunk, run.learner))
        panel.plot(gated[0, :, 0], color=color, lw=1, label=f"alternating, K = {k}")
        plots.finish(panel, "timestep", "a latent neuron's rate (a.u.)")
    plots.over_seeds(correlation, _DURATIONS, following.T, "equal phases", plots.BLUE, marker="o")
    correlation.plot(32, rare.mean(), "s", color=plots.ORANGE, label="32 inference, 2 generative")
    plots.finish(
        correlation, "phase duration K (timesteps)", "layer 0's correlation with the stimulus"
    )
    plot_learning(runs[2, 2], loss, "K = 2", plots.BLUE)
    plot_learning(runs[32, 32], loss, "K = 32", plots.PINK, ls="--")
    plot_learning(runs[1000, 1000], loss, "K = 1000 (wake-sleep)", plots.GREY, ls=":")
    plot_learning(runs[32, 2], loss, "32 inference, 2 generative", plots.ORANGE)
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    return Findings(verdicts, f"10-4, 1,000,000 timesteps, {seeds} seeds.", {"figure3": figure})


PHASES = Experiment(
    "Figures 3 and S1: phase duration",
    [
        Claim(
            "3a",
            "short phases keep perception on track",
            "the stimulus layer's correlation with the stimulus under the training gate is ≥ "
            "0.85 at K = 2, and falls as K grows",
            "closely correlated at K = 2, far less at K = 32 (Fig. 3c-e)",
        ),
        Claim(
            "3b",
            "short phases learn as well",
            "the fall in loss at K = 2 is within 5% of that at K = 32",
            "identical loss curves (Fig. 3f)",
        ),
        Claim(
            "S1",
            "so do rare, brief generative phases",
            "32 inference to 2 generative steps learns (the loss falls to a tenth), with "
            "correlation ≥ 0.97",
            "less disturbance, slightly slower learning (Fig. S1b-d)",
        ),
    ],
    _run,
    full_minutes=1,
)
