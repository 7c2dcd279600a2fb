"""Fig. 1: learning artificial stimuli."""

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import (
    LOSS,
    SYNTHETIC,
    autocorrelations,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    dream,
    held_out_chunk,
    plot_learning,
    scores_of,
    trace_of,
)

_LAGS = list(range(0, 101, 10))


def _run(lab: Lab) -> Findings:
    options = {"model.replicas": 20}
    run = lab.fit("figure1", SYNTHETIC, options)
    initial, final = scores_of(lab.untrained("figure1", SYNTHETIC, options)), scores_of(run)
    ratio, leak = final["loss"] / initial["loss"], run.learner.weights["leak"].mean(1).numpy()
    data = autocorrelations(held_out_chunk(run).stimulus.numpy()[None], _LAGS)[0]
    generated = autocorrelations(dream(run, "layer0", 30_000), _LAGS)
    lags = {lag: _LAGS.index(lag) for lag in (10, 40)}
    verdicts = {
        "1b": Verdict(
            (ratio <= 0.02).all(),
            {
                "initial loss": initial["loss"],
                "final loss": final["loss"],
                "worst ratio": ratio.max(),
            },
        ),
        "1c": Verdict((final["r2"] >= 0.98).all(), {"R²": final["r2"]}),
        "1d": Verdict(
            abs(leak.mean() - 0.975) <= 0.01
            and all(abs(generated[:, i].mean() - data[i]) <= 0.06 for i in lags.values()),
            {"leak": leak}
            | {f"generated, lag {lag}": generated[:, i] for lag, i in lags.items()}
            | {f"data, lag {lag}": data[i] for lag, i in lags.items()},
        ),
    }
    scale = f"the paper's: 100-20, {run.engine.clock:,} timesteps, {len(ratio)} seeds."
    return Findings(verdicts, scale, {"figure1": _draw(run, data, generated)})


def _draw(run: Model, data: np.ndarray, generated: np.ndarray) -> Figure:
    titles = "Loss", "One channel through time", "All channels at one time", "Autocorrelation"
    figure, (loss, channel, moment, memory) = plots.panels(*titles, columns=2, letters="cdef")
    plot_learning(run, loss, "impression learning", plots.BLUE)
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    chunk = held_out_chunk(run, 300)
    truth, predicted = chunk.stimulus.numpy(), trace_of(run, "apical0", chunk)[0]
    for panel, where, axis in (channel, np.s_[:, 0], "timestep"), (moment, np.s_[-1], "channel"):
        panel.plot(truth[where], color=plots.GREEN, lw=2.5, label="stimulus")
        panel.plot(predicted[where], color=plots.BLUE, lw=1, label="prediction")
        plots.finish(panel, axis, "stimulus (a.u.)")
    inferred = autocorrelations(trace_of(run, "layer1", held_out_chunk(run)), _LAGS)
    memory.plot(_LAGS, data, color=plots.GREY, lw=4, alpha=0.5, label="data")
    plots.over_seeds(memory, _LAGS, inferred, "latents in inference (λ = 1)", plots.GREEN)
    plots.over_seeds(memory, _LAGS, generated, "generated stimuli (λ = 0)", plots.ORANGE)
    plots.finish(memory, "lag (timesteps)", "autocorrelation")
    return figure


LEARNING = Experiment(
    "Figure 1: artificial stimuli",
    [
        Claim(
            "1b",
            "the loss falls",
            "final ≤ 2% of initial, in each of 20 seeds",
            "it falls and levels off (Fig. 1c)",
        ),
        Claim("1c", "stimuli are reconstructed", "R² ≥ 0.98", "closely matched traces (Fig. 1d-e)"),
        Claim(
            "1d",
            "the latent dynamics are learned",
            "mean leak within 0.01 of 0.975; generated autocorrelation within 0.06 of the data's "
            "at lags 10 and 40",
            "closely overlapping autocorrelations (Fig. 1f)",
        ),
    ],
    _run,
    full_minutes=0.5,
)
