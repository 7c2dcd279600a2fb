"""Fig. 4 and our extensions, on the spoken digits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from datamodules.readers.sound import HOP, RATE
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import cross_band_correlation, matrix_similarity
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, autocorrelations
from lightning_app.studies.lab import Lab, as_scan, describe_choice
from lightning_app.studies.measuring import (
    dream,
    held_out_chunk,
    plot_learning,
    scores_of,
    trace_of,
)

_RECORDINGS = "fsdd/recordings"
_LAGS = list(range(16))
_NVI_GRIDS = {
    "NVI*": {"model.rate": [1e-8, 1e-7, 1e-6, 1e-5, 1e-4]},
    "NVI* with two rates": {"model.rate": [3e-3, 1e-2, 3e-2], "model.basal_rate": [0, 1e-10, 1e-9]},
}
_RECORDED_BANDS = 94  # Those below 4 kHz, all that a recording at 8 kHz can hold.


def _options(lab: Lab) -> dict[str, Any]:
    assert lab.data
    return {"data.path": (lab.data / _RECORDINGS).resolve(), "model.replicas": lab.scaled(2, 6)}


def _digits(lab: Lab) -> Findings:
    options = _options(lab)
    run = lab.fit("speech", "impression/speech", options)
    ours, rivals = scores_of(run), {}
    measured = {"R²": ours["r2"], "loss": ours["loss"]}
    for name, grid in _NVI_GRIDS.items():
        label = f"speech-NVI-{len(grid)}"
        best = lab.search(label, "impression/speech_nvi", options, grid)
        rivals[name] = lab.fit(label, "impression/speech_nvi", options | as_scan(best))
        score = scores_of(rivals[name])
        measured[f"{name} ({describe_choice(best, grid)}), loss"] = score["loss"]
        measured[f"{name}, R²"] = score["r2"]

    data, samples = held_out_chunk(run).stimulus.numpy(), dream(run, "layer0", 30_000)
    similarity, below = (
        _similarity(samples[..., :n], data[:, :n]) for n in (None, _RECORDED_BANDS)
    )
    real, generated = autocorrelations(data[None], _LAGS)[0], autocorrelations(samples, _LAGS)
    verdicts = {
        "4a": Verdict(
            (ours["r2"] >= 0.95).all()
            and ours["loss"].mean() < 0.1 * np.nanmean(scores_of(rivals["NVI*"])["loss"]),
            measured,
            "As in the paper, the verdict gives NVI* one rate. With two (apical, basal), its "
            "search "
            "freezes or all but freezes the random basal weights, and a fast linear decoder does "
            "the work.",
        ),
        "4b": Verdict(
            similarity.mean() >= 0.95,
            {
                "correlation": similarity,
                f"over the {_RECORDED_BANDS} bands below 4 kHz": below,
                "against the data with layer 0's noise": _similarity(
                    samples, trace_of(run, "layer0", held_out_chunk(run))[0]
                ),
            },
            "The recordings hold nothing above 4 kHz. The highest bands leave the floor only at "
            "the "
            "edges of files, and vary about as much as the noise in the samples does.",
        ),
        "4c": Verdict(
            (np.abs(generated.mean(0) - real)[[1, 5]] <= 0.1).all(),
            {f"generated, lag {lag}": generated[:, lag] for lag in (1, 5)}
            | {f"data, lag {lag}": real[lag] for lag in (1, 5)},
        ),
    }
    scale = f"the paper's 128-100-40 and 20 passes, {len(samples)} seeds."
    return Findings(verdicts, scale, {"figure4": _draw(run, rivals, samples[0], real, generated)})


def _similarity(samples: np.ndarray, data: np.ndarray) -> np.ndarray:
    real = cross_band_correlation(data)
    return np.array([matrix_similarity(cross_band_correlation(one), real) for one in samples])


def _draw(
    run: Model,
    rivals: dict[str, Model],
    sample: np.ndarray,
    real: np.ndarray,
    generated: np.ndarray,
) -> Figure:
    titles = (
        "Input",
        "Reconstruction (λ = 1)",
        "Generated (λ = 0)",
        "Loss",
        "Data",
        "Generated samples",
        "Autocorrelation",
    )
    figure, (*spectra, loss, of_data, of_samples, memory) = plots.panels(
        *titles, columns=4, letters="ccdbeef"
    )
    chunk, decibels = held_out_chunk(run), float(run.stream.state_dict()["scale"][0])
    data, frames = chunk.stimulus.numpy(), 130
    for panel, series in zip(
        spectra, (data, trace_of(run, "apical0", chunk)[0], sample), strict=True
    ):
        extent = 0, frames * HOP / RATE, 0, 128
        plots.image(
            panel,
            decibels * series[:frames].T - 80,
            "dB below the peak",
            cmap="magma",
            vmin=-80,
            vmax=0,
            extent=extent,
        )
        plots.finish(panel, "time (s)", "mel band")
    plot_learning(run, loss, "IL", plots.BLUE)
    for (name, rival), color in zip(rivals.items(), (plots.PURPLE, plots.PINK), strict=True):
        plot_learning(rival, loss, name, color)
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    plots.legend_above(loss)
    for panel, series in (of_data, data), (of_samples, sample):
        plots.image(
            panel, cross_band_correlation(series), "correlation", cmap="RdBu_r", vmin=-1, vmax=1
        )
        plots.finish(panel, "mel band", "mel band")
    memory.plot(_LAGS, real, color=plots.GREY, lw=3, label="data")
    plots.over_seeds(memory, _LAGS, generated, "generated", plots.ORANGE)
    plots.finish(memory, "lag (frames of 23 ms)", "autocorrelation")
    return figure


def _extensions(lab: Lab) -> Findings:
    options, config = _options(lab), "impression/speech_deep"
    variants: dict[str, tuple[dict[str, Any], str]] = {
        "100-40, fixed scales": (
            {"model.latents": [100, 40], "model.noise_rate": None},
            plots.GREY,
        ),
        "100-40, learned scales": ({"model.latents": [100, 40]}, plots.BLUE),
        "100-60-40, learned scales": ({}, plots.GREEN),
    }
    figure, (loss, r2) = plots.panels("Loss", "Reconstruction", columns=2)
    scores = []
    for number, (label, (changes, color)) in enumerate(variants.items()):
        run = lab.fit(f"speech-extended{number}", config, options | changes)
        scores.append(scores_of(run))
        plot_learning(run, loss, label, color)
        plot_learning(run, r2, label, color, "val/r2")
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    plots.finish(r2, "timesteps (millions)", "validation R²", ylim=(0.8, 1))
    fixed, learned, deep = scores
    verdicts = {
        "X2": Verdict(
            learned["loss"].mean() < fixed["loss"].mean() and (learned["r2"] >= 0.95).all(),
            {
                "loss, learned": learned["loss"],
                "loss, fixed": fixed["loss"],
                "R², learned": learned["r2"],
                "R², fixed": fixed["r2"],
            },
        ),
        "X3": Verdict((deep["r2"] >= 0.95).all(), {"R²": deep["r2"]}),
    }
    scale = f"standardised bands, 20 passes, {len(deep['r2'])} seeds. R² is of the noise-free pass."
    return Findings(verdicts, scale, {"beyond_speech": figure})


DIGITS = Experiment(
    "Figure 4: spoken digits",
    [
        Claim(
            "4a",
            "it learns real speech",
            "test R² ≥ 0.95; final loss below a tenth of tuned NVI*'s",
            "close reconstructions; it greatly outperforms NVI* (Fig. 4b-c)",
        ),
        Claim(
            "4b",
            "samples have speech's spectral structure",
            "the generated and the real cross-band correlation matrices correlate ≥ 0.95",
            "matching matrices (Fig. 4e)",
        ),
        Claim(
            "4c",
            "and its time structure",
            "autocorrelation within 0.1 of the data's at lags 1 and 5",
            "matching curves (Fig. 4f)",
        ),
    ],
    _digits,
    full_minutes=2.3,
    needs=_RECORDINGS,
)
EXTENSIONS = Experiment(
    "Beyond the paper: learned noise and depth on speech",
    [
        Claim(
            "X2",
            "learned scales help on real speech",
            "a lower test loss than fixed scales on the same standardised data, and R² ≥ 0.95",
            "not in the paper",
        ),
        Claim(
            "X3", "depth works", "three latent layers reach R² ≥ 0.95 on speech", "not in the paper"
        ),
    ],
    _extensions,
    full_minutes=1,
    needs=_RECORDINGS,
)
