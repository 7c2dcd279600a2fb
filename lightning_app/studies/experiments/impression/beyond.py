"""Beyond the paper, on artificial stimuli: learned noise, a full transition, and other gates."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import norm

from datamodules.chunk import Split
from datamodules.synthetic import LatentProcess
from lightning_app.analysis import plots
from lightning_app.analysis.kalman import kalman_surprise
from lightning_app.analysis.statistics import channel_correlation, interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import (
    LOSS,
    OWN_STREAMS,
    SYNTHETIC,
    as_control,
    autocorrelations,
    sized,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    dream,
    held_out_chunk,
    last_checkpoint,
    plot_learning,
    scores_of,
    trace_of,
)
from lit_models.impression import Impression

_LEARNED_NOISE = "impression/learned_noise"


def _seeds(lab: Lab) -> dict[str, Any]:
    brief = {"data.timesteps": 2_000, "data.held_out_steps": 300, "model.replicas": 2}
    return brief if lab.tiny else {"model.replicas": 5}


def above_optimum(run: Model, split: Split = "test") -> np.ndarray:
    """The network's bound on -log p(s) less the Kalman filter's value, in nats per timestep."""
    stream, learner = run.stream, run.learner
    assert isinstance(stream, LatentProcess) and isinstance(learner, Impression)
    chunk, sd = stream.read(split, 0, stream.length(split)), learner.options.noise
    gaps = []
    for seen, loss in zip(
        trace_of(run, "layer0", chunk), trace_of(run, "loss", chunk), strict=True
    ):
        # What is modelled is the stimulus layer, so its own entropy is no part of the bound.
        bound = loss - norm.logpdf(seen, chunk.stimulus.numpy(), sd).sum(1)
        exact = kalman_surprise(seen, stream.transition, stream.innovation, stream.mixing, sd)
        gaps.append(np.mean(bound - exact))
    return np.array(gaps)


def _learned_noise(lab: Lab) -> Model:
    length = {"data.timesteps": lab.scaled(6_000_000, 60_000_000)}
    return lab.fit("learned-noise", _LEARNED_NOISE, length | _seeds(lab))


def _optimum(lab: Lab) -> Findings:
    learned = _learned_noise(lab)
    slower = {"model.rate": 0.002, "model.noise_rate": 1e-4, "data.timesteps": 3_000_000}
    start = {"init_from": last_checkpoint(learned)}
    runs = {
        "published rule": lab.fit("fixed-noise", SYNTHETIC, _seeds(lab)),
        "learned scales": learned,
        "then slower": lab.fit("settled-noise", _LEARNED_NOISE, slower | start | _seeds(lab)),
    }
    figure, (gap, spread) = plots.panels(
        "Distance from the Kalman filter", "Variance of samples", columns=2
    )
    gaps, ratios = {}, {}
    for (name, run), color in zip(runs.items(), (plots.GREY, plots.BLUE, plots.GREEN), strict=True):
        real, generated = (
            held_out_chunk(run).stimulus.numpy().var(0),
            dream(run, "layer0", 30_000).var(1),
        )
        gaps[name], ratios[name] = above_optimum(run), generated.sum(1) / real.sum()
        gap.plot([name] * len(gaps[name]), gaps[name], "o", color=color, label=f"{name}, each seed")
        spread.plot(real, generated[0], ".", color=color, label=name)
    spread.axline((0, 0), slope=1, color="black", lw=0.5, label="equal")
    plots.finish(gap, "", "nats per timestep above the optimum", yscale="log", xlim=(-0.5, 2.5))
    plots.finish(spread, "a channel's variance in the data", "its variance in samples")

    def judged(name: str) -> Verdict:
        median, ratio = np.median(gaps[name]), ratios[name]
        return Verdict(
            median <= 5 and abs(ratio.mean() - 1) <= 0.15,
            {"median nats above the optimum": median, "sample variance / data's": ratio},
            summary=f"The median seed is {median:.1f} nats per timestep above the optimum, and "
            f"samples have {ratio.mean():.2f} times the data's variance.",
        )

    verdict = judged("learned scales")
    verdict.control = as_control("the published rule", judged("published rule"))
    verdict.measured["median after 3M more timesteps at lower rates"] = np.median(
        gaps["then slower"]
    )
    scale = f"100-20, {learned.timesteps:,} timesteps (the published rule: 2,000,000), 5 seeds."
    return Findings({"X1": verdict}, scale, {"beyond_noise": figure})


def _rotation(lab: Lab) -> Findings:
    variants: dict[str, dict[str, Any]] = {
        "full": {},
        "diagonal": {"model.transition": "diagonal"},
        "frozen": {"model.leak_rate": 0.0},
    }
    full, diagonal, frozen = (
        lab.fit(f"rotation-{kind}", "impression/rotation", _seeds(lab) | OWN_STREAMS | changes)
        for kind, changes in variants.items()
    )
    assert isinstance(full.stream, LatentProcess)
    truth, plain = np.linalg.eigvals(full.stream.transition), scores_of(diagonal)["loss"]
    learned = np.linalg.eigvals(full.learner.weights["apical_weight1"].numpy())

    def judged(run: Model) -> Verdict:
        angles = np.abs(np.angle(np.linalg.eigvals(run.learner.weights["apical_weight1"].numpy())))
        angle, loss = np.abs(np.angle(truth)).mean(), scores_of(run)["loss"]
        return Verdict(
            interval(loss - plain).high < 0 and (np.abs(angles / angle - 1) <= 0.1).all(),
            {"loss, full": loss, "loss, diagonal": plain}
            | {"radians per timestep": angles.mean(1), "in the data": angle},
            summary=f"The loss differs from the diagonal's by {interval(loss - plain):+.1f} nats. "
            "The "
            f"latents turn by {angles.mean():.3f} radians per timestep, and the data by "
            f"{angle:.3f}.",
        )

    verdict = replace(judged(full), control=as_control("a frozen transition", judged(frozen)))

    figure, (memory, plane) = plots.panels(
        "Generated stimuli", "Eigenvalues of the transition", columns=2
    )
    lags = list(range(60))
    data = autocorrelations(held_out_chunk(full).stimulus.numpy()[None], lags)[0]
    memory.plot(lags, data, color=plots.GREY, lw=4, alpha=0.5, label="data")
    plane.plot(truth.real, truth.imag, "o", color=plots.GREY, alpha=0.5, ms=10, label="data")
    leaks = diagonal.learner.weights["leak"].numpy()
    for name, run, values, color in (
        ("full", full, learned, plots.BLUE),
        ("diagonal", diagonal, leaks, plots.ORANGE),
    ):
        plots.over_seeds(
            memory, lags, autocorrelations(dream(run, "layer0", 30_000), lags), name, color
        )
        plane.plot(values.real.ravel(), values.imag.ravel(), "+", color=color, label=name)
    plots.finish(memory, "lag (timesteps)", "autocorrelation")
    plots.finish(plane, "real part", "imaginary part", xlim=(0.7, 1.05))
    return Findings(
        {"X4": verdict},
        f"20-4, {full.learner.engine.clock:,} timesteps, 5 seeds.",
        {"beyond_rotation": figure},
    )


def _gates(lab: Lab) -> Findings:
    titles = "Who shares a gate", "A graded gate at test", "Perception drifts from the stimulus"
    figure, (loss, graded, example) = plots.panels(*titles)
    for scope, color in ("network", plots.BLUE), ("layer", plots.GREEN), ("neuron", plots.ORANGE):
        options = sized(10, 4, 1_000_000) | _seeds(lab) | {"gate.scope": scope}
        run = lab.fit(f"gate-{scope}", SYNTHETIC, options)
        plot_learning(run, loss, f"one per {scope}", color)
    plots.finish(loss, "timesteps (millions)", LOSS, yscale="log")
    plots.legend_above(loss)

    run = _learned_noise(lab)
    chunk, levels = (
        held_out_chunk(run, lab.scaled(10_000, 10_000, 300)),
        [0, 0.03, 0.1, 0.2, 0.4, 0.7, 1],
    )
    stimulus, following = chunk.stimulus.numpy(), []
    example.plot(stimulus[:200, 0], color=plots.GREEN, lw=2.5, label="stimulus")
    for level in levels:
        seen = trace_of(
            run, "layer0", replace(chunk, gate=torch.full((1, chunk.steps, 1), float(level)))
        )
        following.append([channel_correlation(one, stimulus) for one in seen])
        if color := {0.4: plots.BLUE, 0.03: plots.ORANGE}.get(level, ""):
            example.plot(seen[0, :200, 0], color=color, lw=1, label=f"stimulus layer, λ = {level}")
    plots.over_seeds(
        graded, levels, np.transpose(following), "learned scales, 100-20", plots.BLUE, marker="o"
    )
    plots.finish(graded, "gate λ", "layer 0's correlation with the stimulus")
    plots.finish(example, "timestep", "one channel (a.u.)")
    plots.legend_above(example)
    return Findings(
        {},
        "10-4 for 1,000,000 timesteps, and the network of X1; 5 seeds.",
        {"beyond_gates": figure},
    )


OPTIMUM = Experiment(
    "Beyond the paper: noise scales that learn",
    [
        Claim(
            "X1",
            "learned scales come close to the optimum",
            "it is within 5 nats of the Kalman filter, and its samples' variance within 15%",
            "not in the paper",
        )
    ],
    _optimum,
    full_minutes=2.6,
)
ROTATION = Experiment(
    "Beyond the paper: a full transition matrix",
    [
        Claim(
            "X4",
            "a full transition learns rotating latents that a diagonal one cannot",
            "a lower test loss, and the rotation frequency within 10%",
            "not in the paper",
        )
    ],
    _rotation,
    full_minutes=0.2,
)
GATES = Experiment("Beyond the paper: other gates", [], _gates, full_minutes=0.2)
