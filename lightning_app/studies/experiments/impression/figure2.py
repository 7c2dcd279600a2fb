"""Fig. 2: impression learning against NVI* and backpropagation."""

from typing import TypeVar

import numpy as np
import torch

from datamodules.primitives.noise import Noise
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import Moments, cosine
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, SYNTHETIC, sized
from lightning_app.studies.experiments.impression.updates import summed_updates
from lightning_app.studies.lab import Lab, as_scan, describe_choice
from lightning_app.studies.measuring import (
    plot_learning,
    scores_of,
)
from lit_models.impression import NVI, Backpropagation
from lit_models.learner import Learner
from lit_models.rule import Changes

_SNAPSHOTS, _SNAPSHOT_STEPS = 20, 30_000
_SEQUENCE, _BATCH = 4, 20_000
_OPEN, _ALTERNATING = [1, 1, 1, 1, 1], [1, 1, 1, 0, 0]
Rival = TypeVar("Rival", bound=Learner)
_RESOLVED = 3  # Standard errors.

_RATES = {"model.rate": [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1]}
_SLOW_RATES = [3e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3]
_TWO_RATES = {"model.rate": [3e-3, 3e-2, 0.1, 0.3], "model.basal_rate": _SLOW_RATES[3:]}
_RIVALS = {
    "IL": (SYNTHETIC, _RATES, plots.BLUE),
    "BP": ("impression/backpropagation", _RATES, plots.GREY),
    "NVI*": ("impression/nvi", {"model.rate": _SLOW_RATES}, plots.PURPLE),
    "NVI* with two rates": ("impression/nvi", _TWO_RATES, plots.PINK),
}


def _updates(lab: Lab) -> Findings:
    samples, rows = lab.scaled(400_000, 1_000_000), []
    for snapshot in range(_SNAPSHOTS):
        run = _snapshot(lab, 0, snapshot)
        ours, theirs = _estimates(run, samples, fresh=True)
        fixed = _estimates(run, samples // 5, fresh=False)
        ratios = [m.signal_to_noise for m in (ours, theirs, *fixed)]
        means = theirs.mean, _gradient(run)
        rows.append(
            [
                scores_of(run)["loss"][0],
                *(cosine(ours.mean, m) for m in means),
                theirs.resolution,
                *ratios,
            ]
        )
    loss, cosines, exact, resolution, *snr = np.array(rows).T
    # The verdict is the default seed's. Other data and starts show how typical that is.
    least = [
        min(_cosine_with_gradient(_snapshot(lab, seed, k)) for k in range(0, _SNAPSHOTS, 3))
        for seed in range(8)
    ]
    aligned = f"{sum(value > 0 for value in least)} of {len(least)}"
    resolved, advantage = resolution >= _RESOLVED, np.median(snr[0] / snr[1])

    figure, axes = plots.panels("Loss", "Agreement with NVI*", "Signal-to-noise ratio")
    steps = np.arange(_SNAPSHOTS) * _SNAPSHOT_STEPS / 1e3
    axes[0].plot(steps, loss, "o-", color=plots.BLUE, label="IL")
    axes[1].axhline(0, color=plots.GREY, lw=0.5)
    axes[1].plot(
        steps[resolved], cosines[resolved], "o", color=plots.BLUE, label="NVI*'s mean resolved"
    )
    axes[1].plot(steps[~resolved], cosines[~resolved], "x", color=plots.GREY, label="not resolved")
    axes[1].plot(steps, exact, color=plots.GREY, label="with backpropagation's mean")
    labels = "IL", "NVI*", "IL, fixed sequence", "NVI*, fixed sequence"
    for values, label, color, line in zip(
        snr, labels, [plots.BLUE, plots.PURPLE] * 2, "--::", strict=True
    ):
        axes[2].plot(steps, values, line, color=color, label=label)
    for panel, y in zip(axes, (LOSS, "cosine of the mean updates", "SNR (Eq. 19)"), strict=True):
        plots.finish(panel, "timesteps (thousands)", y)
    axes[1].set_ylim(-1.05, 1.05)
    axes[2].set(yscale="log", ylim=(1e-6, 1e3))  # With room for the legend.
    axes[2].legend(frameon=False, fontsize=8, ncols=2, loc="upper left")

    verdicts = {
        "2a": Verdict(
            resolved.any() and (cosines[resolved] > 0).all(),
            {
                "snapshots resolved": f"{resolved.sum()} of {_SNAPSHOTS}",
                "least cosine": min(cosines[resolved], default=np.nan),
                "greatest cosine": max(cosines[resolved], default=np.nan),
                "least cosine with backpropagation's mean": exact.min(),
                "seeds in which that cosine stays above 0": aligned,
            },
            "Backpropagation estimates the same gradient with little noise, so it tells whether a "
            "small cosine is NVI*'s noise or impression learning's bias.",
        ),
        "2b": Verdict(
            advantage >= 100,
            {
                "median ratio, fresh sequences": advantage,
                "on one fixed sequence": np.median(snr[2] / snr[3]),
            },
            "Much of NVI*'s noise is the loss varying with the stimulus. On one sequence the "
            "baseline removes that.",
        ),
    }
    scale = f"4-2, {_SNAPSHOTS} snapshots of one seed, {samples:,} samples at each."
    return Findings(verdicts, scale, {"figure2abc": figure})


def _snapshot(lab: Lab, seed: int, number: int) -> Model:
    options = {"seed_everything": seed, "model.rate": 1e-4, "trainer.max_epochs": number}
    quiet = {"trainer.check_val_every_n_epoch": 100}
    return lab.fit(f"snapshot{number}", SYNTHETIC, sized(4, 2, _SNAPSHOT_STEPS) | options | quiet)


def _gradient(run: Model) -> np.ndarray:
    rival = _with_weights_of(run, Backpropagation(latents=[2]))
    return _sample(run, rival, _OPEN, 0)["basal_weight1"].mean(0).numpy()


def _cosine_with_gradient(run: Model) -> float:
    update = _sample(run, run.learner, _ALTERNATING, 0)["basal_weight1"].mean(0)
    return cosine(update.numpy(), _gradient(run))


def _sample(
    run: Model, learner: Learner, gates: list[int], batch: int, fresh: bool = True
) -> Changes:
    """A batch of updates over short sequences. One timestep leads in, to give them a context."""
    length, spacing = _SEQUENCE + 1, 50
    start, sequences = ((batch + 1) * _BATCH * spacing, _BATCH) if fresh else (0, 1)
    series = run.stream.read("test", start, sequences * spacing).stimulus
    stimuli = series.view(sequences, spacing, -1)[:, -length:].transpose(0, 1)
    draws = Noise("updates", run.engine.clock, batch, type(learner).__name__).normal(
        0, length * _BATCH, 6
    )
    rows = torch.from_numpy(draws).view(length, _BATCH, -1).unbind()
    return summed_updates(learner, stimuli, gates, rows, lead_in=1)


def _with_weights_of(run: Model, rival: Rival) -> Rival:
    rival.prepare(len(run.stream.channels))
    rival.load_state_dict(run.learner.weights, strict=False)
    return rival


def _estimates(run: Model, samples: int, fresh: bool) -> tuple[Moments, Moments]:
    """Samples of the basal update by impression learning and by NVI*, at the same weights."""
    rival = _with_weights_of(run, NVI(latents=[2], trace_decay=1, baseline_rate=1))
    # From zero and at rate 1, the baseline's change is the loss: so this sets it to the mean loss.
    rival.baseline += _sample(run, rival, _OPEN, -1, fresh)["baseline"].mean() / _SEQUENCE
    ours, theirs = Moments(), Moments()
    for batch in range(samples // _BATCH):
        for moments, learner, gates in (ours, run.learner, _ALTERNATING), (theirs, rival, _OPEN):
            moments.add(
                _sample(run, learner, gates, batch, fresh)["basal_weight1"].flatten(1).numpy()
            )
    return ours, theirs


def _dimensions(lab: Lab) -> Findings:
    steps, seeds = lab.scaled((600_000, 4), (3_600_000, 20))
    sizes = 2, 4, 8, 16, 32
    figure, (curves, final) = plots.panels(
        "Learning at 32 latents", "Final loss", columns=2, letters=["", "d"]
    )
    losses, measured = {}, {}
    choices: dict[str, list[dict[str, float]]] = {}
    for name, (config, grid, color) in _RIVALS.items():
        rows, choices[name] = [], []
        for size in sizes:
            label, options = (
                f"{name.replace('*', '').replace(' ', '-')}-{size}",
                sized(2 * size, size, steps),
            )
            best = lab.search(label, config, options, grid)
            run = lab.fit(label, config, options | as_scan(best) | {"model.replicas": seeds})
            choices[name].append(best)
            rows.append(scores_of(run)["loss"])
            measured[f"{name}, {size} latents ({describe_choice(best, grid)})"] = rows[-1]
        losses[name] = np.nanmean(rows, 1)
        plot_learning(run, curves, name, color)
        plots.over_seeds(final, sizes, np.transpose(rows), name, color, marker="o")
    # The paper searches at the smallest size only.
    carried = as_scan(choices["NVI*"][0]) | {"model.replicas": seeds}
    runs = [lab.fit(f"NVI-{n}", "impression/nvi", sized(2 * n, n, steps) | carried) for n in sizes]
    rows, label = [scores_of(run)["loss"] for run in runs], "NVI* at the smallest size's rate"
    plots.over_seeds(final, sizes, np.transpose(rows), label, plots.PURPLE, ls=":")
    measured |= {f"{label}, {size} latents": row for size, row in zip(sizes, rows, strict=True)}
    plots.finish(curves, "timesteps (millions)", LOSS, yscale="log")
    final.set_xscale("log", base=2)
    final.set_xticks(sizes, map(str, sizes))
    plots.finish(final, "latent dimensions (stimulus: twice as many)", LOSS, yscale="log")
    plots.legend_above(final, columns=2)
    ours, theirs = (losses[name] - losses["BP"] for name in ("IL", "NVI*"))
    passed = (np.abs(ours) < np.abs(theirs)).all() and (np.diff(theirs) > 0).all()
    finding = (
        "The verdict gives each learner one rate, searched at each size on validation data. The "
        "paper searches at the smallest size only, which handicaps the larger networks. One rate "
        "also holds NVI*'s apical synapses to what its noisy basal rule can bear: with a rate for "
        "each (apical, basal), it does far better. The stimulus's total variance does not grow "
        "with size, so neither does the loss of a network that learns little."
    )
    scale = f"{steps:,} timesteps, {seeds} seeds."
    return Findings({"2c": Verdict(passed, measured, finding)}, scale, {"figure2d": figure})


UPDATES = Experiment(
    "Figure 2a-c: the updates",
    [
        Claim(
            "2a",
            "its updates agree with the unbiased estimator's",
            "cosine of the mean updates > 0 at every snapshot where NVI*'s mean is resolved from "
            f"its noise ({_RESOLVED} standard errors)",
            "a positive cosine throughout learning (Fig. 2b)",
        ),
        Claim(
            "2b",
            "it has far less noise",
            "signal-to-noise ratio ≥ 100 × NVI*'s, median over snapshots, each sample on a fresh "
            "stimulus sequence",
            "many orders of magnitude (Fig. 2c)",
        ),
    ],
    _updates,
    full_minutes=2,
)
DIMENSIONS = Experiment(
    "Figure 2d: larger networks",
    [
        Claim(
            "2c",
            "it scales, and NVI* does not",
            "at each size its loss is nearer backpropagation's than NVI*'s is, and NVI*'s gap "
            "grows with size",
            "IL and BP perform alike; NVI* is worse, and worsens with size (Fig. 2d)",
        )
    ],
    _dimensions,
    full_minutes=8.5,
)
