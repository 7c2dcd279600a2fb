"""Fig. 1: learning artificial stimuli."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import (
    LOSS,
    SYNTHETIC,
    as_control,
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
    seeds, steps = lab.scaled((20, 2_000_000), (20, 2_000_000), (2, 2_000))
    options = {"model.replicas": seeds, "data.timesteps": steps}
    run = lab.fit("figure1", SYNTHETIC, options)
    initial = scores_of(lab.untrained("figure1", SYNTHETIC, options))["loss"]
    apical_frozen = {"model.replicas": 2, "model.rate": 0.0, "model.basal_rate": 1e-3}
    frozen = lab.fit("figure1-frozen", SYNTHETIC, options | apical_frozen)
    data = autocorrelations(held_out_chunk(run).stimulus.numpy()[None], _LAGS)[0]
    generated, of_frozen = (
        autocorrelations(dream(r, "layer0", 30_000), _LAGS) for r in (run, frozen)
    )
    ours, control = (
        _judged(run, initial, data, generated),
        _judged(frozen, initial[:2], data, of_frozen),
    )
    verdicts = {
        name: replace(
            verdict, control=as_control("a network whose apical synapses are frozen", control[name])
        )
        for name, verdict in ours.items()
    }
    scale = f"the paper's: 100-20, {run.engine.clock:,} timesteps, {seeds} seeds."
    return Findings(verdicts, scale, {"figure1": _draw(run, data, generated)})


def _judged(
    run: Model, initial: np.ndarray, data: np.ndarray, generated: np.ndarray
) -> dict[str, Verdict]:
    final, leak = scores_of(run), run.learner.weights["leak"].mean(1).numpy()
    ratio, lags = final["loss"] / initial, [_LAGS.index(10), _LAGS.index(40)]
    real, sampled = data[lags], generated[:, lags].mean(0)
    return {
        "1b": Verdict(
            (ratio <= 0.02).all(),
            {"initial loss": initial, "final loss": final["loss"], "worst ratio": ratio.max()},
            summary=f"The loss goes from {initial.mean():,.0f} to {final['loss'].mean():,.0f} nats "
            "per "
            f"timestep. The worst seed keeps {ratio.max():.1%}.",
        ),
        "1c": Verdict(
            (final["r2"] >= 0.98).all(),
            {"R²": final["r2"]},
            summary=f"The reconstruction's R² is {final['r2'].mean():.3f}, and at worst "
            f"{final['r2'].min():.3f}.",
        ),
        "1d": Verdict(
            abs(leak.mean() - 0.975) <= 0.01 and (np.abs(sampled - real) <= 0.06).all(),
            {"leak": leak}
            | {f"generated, lag {_LAGS[i]}": generated[:, i] for i in lags}
            | {f"data, lag {_LAGS[i]}": data[i] for i in lags},
            summary=f"The leak is {leak.mean():.3f}. Samples have autocorrelations of "
            f"{sampled[0]:.2f} and "
            f"{sampled[1]:.2f} at 10 and 40 timesteps, and the data {real[0]:.2f} and "
            f"{real[1]:.2f}.",
        ),
    }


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
            "it ends at no more than 2% of its start, in each of 20 seeds",
            "it falls and levels off (Fig. 1c)",
        ),
        Claim(
            "1c",
            "stimuli are reconstructed",
            "R² is at least 0.98 in each seed",
            "closely matched traces (Fig. 1d-e)",
        ),
        Claim(
            "1d",
            "the latent dynamics are learned",
            "the leak is within 0.01 of the true 0.975, and the autocorrelation of samples "
            "within 0.06 of the data's",
            "closely overlapping autocorrelations (Fig. 1f)",
        ),
    ],
    _run,
    full_minutes=0.5,
)
