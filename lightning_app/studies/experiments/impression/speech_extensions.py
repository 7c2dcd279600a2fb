"""Beyond the paper, on the spoken digits: learned noise, and depth."""

from dataclasses import replace
from typing import Any

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import (
    interval,
)
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import (
    LOSS,
    as_control,
)
from lightning_app.studies.experiments.impression.speech import RECORDINGS, speech_options
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    plot_learning,
    scores_of,
)


def _extensions(lab: Lab) -> Findings:
    options, config = speech_options(lab), "impression/speech_deep"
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
        run = lab.fit(f"speech-extended{number}", config, changes | options)
        scores.append(scores_of(run))
        plot_learning(run, loss, label, color)
        plot_learning(run, r2, label, color, "val/r2")
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    plots.finish(r2, "timesteps (millions)", "validation R²", ylim=(0.8, 1))
    fixed, learned, deep = scores
    frozen = {
        "model.rate": 0.0,
        "model.basal_rate": 0.01,
        "trainer.max_epochs": lab.scaled(5, 20, 1),
    }
    shallow, deeper = (
        scores_of(lab.fit("speech-undecoded", config, variants[label][0] | options | frozen))
        for label in list(variants)[1:]
    )

    def helps(ours: dict[str, np.ndarray]) -> Verdict:
        gain = interval(ours["loss"] - fixed["loss"])
        return Verdict(
            gain.high < 0 and (ours["r2"] >= 0.95).all(),
            {"loss, learned": ours["loss"], "loss, fixed": fixed["loss"]}
            | {"R², learned": ours["r2"], "R², fixed": fixed["r2"]},
            summary=f"The loss differs from that with fixed scales by {gain:+,.0f} nats per frame, "
            f"and R² is {ours['r2'].mean():.3f} against {fixed['r2'].mean():.3f}.",
        )

    def works(ours: dict[str, np.ndarray]) -> Verdict:
        said = f"The reconstruction's R² is {interval(ours['r2']):.3f}."
        return Verdict((ours["r2"] >= 0.95).all(), {"R²": ours["r2"]}, summary=said)

    name = "the same with its apical synapses frozen"
    verdicts = {
        "X2": replace(helps(learned), control=as_control(name, helps(shallow))),
        "X3": replace(works(deep), control=as_control(name, works(deeper))),
    }
    scale = f"standardised bands, 20 passes, {len(deep['r2'])} seeds. R² is of the noise-free pass."
    return Findings(verdicts, scale, {"beyond_speech": figure})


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
    needs=RECORDINGS,
)
