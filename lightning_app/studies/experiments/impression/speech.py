"""Fig. 4: the spoken digits."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from datamodules.readers.sound import HOP, RATE
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import (
    channel_correlation,
    cross_band_correlation,
    interval,
    matrix_similarity,
)
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.impression.common import (
    LOSS,
    OWN_STREAMS,
    as_control,
    autocorrelations,
)
from lightning_app.studies.lab import Lab, as_scan, describe_choice
from lightning_app.studies.measuring import (
    dream,
    held_out_chunk,
    plot_learning,
    scores_of,
    trace_of,
)

_SPEECH, RECORDINGS = "impression/speech", "fsdd/recordings"
_LAGS = list(range(16))
_NVI = {"model": "lit_models.impression.AlternatingNVI", "gate.schedule": "alternating"}
_SLOW_RATES = {"model.rate": [1e-12, 1e-11, 1e-10, 1e-9]}
_FROZEN, _FAST = {"model.basal_rate": 0.0}, {"model.rate": 0.03}
_SHOWN_BANDS = 85  # As in Fig. 4e. The recordings hold nothing above 4 kHz, which is band 94.


def speech_options(lab: Lab) -> dict[str, Any]:
    assert lab.data
    brief = {"trainer.max_epochs": 1, "model.latents": [6, 3]} if lab.tiny else {}
    path = (lab.data / RECORDINGS).resolve()
    return {"data.path": path, "model.replicas": lab.scaled(4, 6, 2)} | OWN_STREAMS | brief


def _digits(lab: Lab) -> Findings:
    options = speech_options(lab)
    run, untrained = lab.fit("speech", _SPEECH, options), lab.untrained("speech", _SPEECH, options)
    best = lab.search("speech-NVI", _SPEECH, options | _NVI, _SLOW_RATES)
    rivals = {
        "NVI*": lab.fit("speech-NVI", _SPEECH, options | _NVI | as_scan(best)),
        "frozen basal": lab.fit("speech-frozen", _SPEECH, options | _FROZEN | _FAST),
    }
    (nvi, fast), scores = (scores_of(rival) for rival in rivals.values()), scores_of(run)
    frozen = _outperforms(
        scores_of(lab.fit("speech-frozen", _SPEECH, options | _FROZEN)), nvi["loss"]
    )
    learning = _outperforms(scores, nvi["loss"])
    learning.control = as_control("the same with frozen basal weights", frozen)
    learning.measured |= {f"NVI* ({describe_choice(best, _SLOW_RATES)}), loss": nvi["loss"]}
    learning.measured |= {"NVI*, R²": nvi["r2"], "frozen basal, fast decoder, loss": fast["loss"]}
    learning.summary += (
        f" Frozen basal weights under a 60 times faster decoder reach {fast['loss'].mean():,.0f} "
        "nats."
    )
    if learning.passed and interval(scores["loss"] - fast["loss"]).high >= 0:
        learning.called = Outcome.PARTLY
        learning.finding = (
            "It does outperform NVI*, which hardly learns here. But this task does not show that "
            "the basal rule is of use, since random basal weights can do as well."
        )

    steps = lab.scaled(30_000, 30_000, 500)
    data, samples = held_out_chunk(run).stimulus.numpy(), dream(run, "layer0", steps)
    ours, control = (
        _structure(run, data, samples),
        _structure(untrained, data, dream(untrained, "layer0", steps)),
    )
    for name, verdict in ours.items():
        verdict.control = as_control("the untrained network", control[name])
    real, generated = autocorrelations(data[None], _LAGS)[0], autocorrelations(samples, _LAGS)
    scale = (
        f"the paper's 128-100-40 and 20 passes, {len(samples)} seeds with their own order of files."
    )
    figure = _draw(run, rivals, samples[0], real, generated)
    return Findings({"4a": learning} | ours, scale, {"figure4": figure})


def _outperforms(scores: dict[str, np.ndarray], rival: np.ndarray) -> Verdict:
    share = interval(scores["loss"] / rival)
    return Verdict(
        (scores["r2"] >= 0.95).all() and share.high < 0.1,
        {"R²": scores["r2"], "loss": scores["loss"]},
        summary=f"The loss is {np.nanmean(scores['loss']):,.0f} nats per frame, or {share:.1%} of "
        f"NVI*'s, and R² is {np.nanmean(scores['r2']):.3f}.",
    )


def _structure(run: Model, data: np.ndarray, samples: np.ndarray) -> dict[str, Verdict]:
    shown = data[:, :_SHOWN_BANDS]
    similarity, whole = _similarity(samples[..., :_SHOWN_BANDS], shown), _similarity(samples, data)
    chunk = held_out_chunk(run)
    closed = replace(chunk, gate=torch.zeros(1, chunk.steps, 1))
    perceived = trace_of(run, "layer0", closed)[..., :_SHOWN_BANDS]
    lifelike = interval(_similarity(perceived, shown))
    tied = interval([channel_correlation(one, shown) for one in perceived])
    return {
        "4b": Verdict(
            similarity.mean() >= 0.95,
            {"correlation": similarity, "over all 128 bands": whole},
            "Above 4 kHz the recordings are silent, and the samples' own noise dominates.",
            f"The two matrices correlate at {interval(similarity):.3f}.",
        ),
        "4c": _time_structure(run, data, samples),
        "H1": Verdict(
            lifelike.mean >= 0.95 and abs(tied.mean) < 0.05,
            {"spectral structure": lifelike.mean, "correlation with what is played": tied.mean},
            "The paper prints λ ≈ 1 for apical dominance here, where its own definition has λ = 0. "
            "This tests the model's prediction, and no brain.",
            f"The stimulus layer has speech's cross-band structure at {lifelike:.3f}, and follows "
            f"what is played at a correlation of {tied:.3f}.",
        ),
    }


def _time_structure(run: Model, data: np.ndarray, samples: np.ndarray) -> Verdict:
    """Of the stimulus layer, as the paper's text has it, and of the latents, as its figure does."""
    latents = trace_of(run, "layer2", held_out_chunk(run)), dream(run, "layer2", samples.shape[1])
    real, generated, inferred, dreamt = (
        autocorrelations(series, [1, 5]).mean(0) for series in (data[None], samples, *latents)
    )
    holds = [bool((np.abs(gap) <= 0.1).all()) for gap in (generated - real, dreamt - inferred)]
    pairs = [f"{at[0]:.3f} and {at[1]:.3f}" for at in (generated, real, dreamt, inferred)]
    return Verdict(
        holds[0],
        {f"generated, lag {lag}": generated[i] for i, lag in enumerate((1, 5))}
        | {f"data, lag {lag}": real[i] for i, lag in enumerate((1, 5))},
        "A leak gives an autocorrelation that falls exponentially, and that of speech starts flat.",
        "At 1 and 5 frames, samples have autocorrelations of {}, and the data {}. The top layer, "
        "which Fig. 4f shows, has {} in generation, and {} in inference.".format(*pairs),
        called=Outcome.PARTLY if any(holds) and not all(holds) else None,
    )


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
            panel,
            cross_band_correlation(series[:, :_SHOWN_BANDS]),
            "correlation",
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
        )
        plots.finish(panel, "mel band", "mel band")
    memory.plot(_LAGS, real, color=plots.GREY, lw=3, label="data")
    plots.over_seeds(memory, _LAGS, generated, "generated", plots.ORANGE)
    plots.finish(memory, "lag (frames of 23 ms)", "autocorrelation")
    return figure


DIGITS = Experiment(
    "Figure 4: spoken digits",
    [
        Claim(
            "4a",
            "it learns real speech",
            "the loss is below a tenth of tuned NVI*'s, and R² is at least 0.95",
            "close reconstructions; it greatly outperforms NVI* (Fig. 4b-c)",
        ),
        Claim(
            "4b",
            "samples have speech's spectral structure",
            "over bands 0 to 84, the cross-band correlations of samples and data agree at 0.95",
            "matching matrices (Fig. 4e)",
        ),
        Claim(
            "4c",
            "and its time structure",
            "their autocorrelation is within 0.1 of the data's",
            "matching curves (Fig. 4f)",
        ),
        Claim(
            "H1",
            "apical dominance gives structured hallucinations",
            "with the gate closed while speech plays, the structure agrees at 0.95 and the "
            "correlation with the input is below 0.05",
            "a prediction in the discussion",
        ),
    ],
    _digits,
    full_minutes=2.3,
    needs=RECORDINGS,
)
