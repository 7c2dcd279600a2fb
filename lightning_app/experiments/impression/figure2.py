"""Fig. 2: impression learning against NVI* and backpropagation."""

import numpy as np
import torch
from torch import Tensor

from datamodules.primitives.noise import Noise
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import Moments, cosine
from lightning_app.experiments.bench import Bench, Run, describe_choice
from lightning_app.experiments.claims import Claim, Experiment, Findings, Verdict
from lightning_app.experiments.impression.common import LOSS, SYNTHETIC, plot_loss, sized
from lightning_app.experiments.updates import summed_updates
from lit_models.impression import NVI
from lit_models.learner import Learner

_SNAPSHOTS, _SNAPSHOT_STEPS = 20, 30_000
_SEQUENCE, _BATCH = 4, 20_000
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


def _updates(bench: Bench) -> Findings:
    samples, rows = bench.scaled(400_000, 1_000_000), []
    for snapshot in range(_SNAPSHOTS):
        options = sized(4, 2, _SNAPSHOT_STEPS) | {
            "model.rate": 1e-4,
            "trainer.max_epochs": snapshot,
        }
        run = bench.fit(
            f"snapshot{snapshot}", SYNTHETIC, options | {"trainer.check_val_every_n_epoch": 100}
        )
        ours, theirs = _estimates(run, samples, fresh=True)
        fixed = _estimates(run, samples // 5, fresh=False)
        ratios = [m.signal_to_noise for m in (ours, theirs, *fixed)]
        rows.append(
            [run.score()["loss"][0], cosine(ours.mean, theirs.mean), theirs.resolution, *ratios]
        )
    loss, cosines, resolution, *snr = np.array(rows).T
    resolved, advantage = resolution >= _RESOLVED, np.median(snr[0] / snr[1])

    figure, axes = plots.panels("Loss", "Agreement with NVI*", "Signal-to-noise ratio")
    steps = np.arange(_SNAPSHOTS) * _SNAPSHOT_STEPS / 1e3
    axes[0].plot(steps, loss, "o-", color=plots.BLUE, label="IL")
    axes[1].axhline(0, color=plots.GREY, lw=0.5)
    axes[1].plot(
        steps[resolved], cosines[resolved], "o", color=plots.BLUE, label="NVI*'s mean resolved"
    )
    axes[1].plot(steps[~resolved], cosines[~resolved], "x", color=plots.GREY, label="not resolved")
    labels = "IL", "NVI*", "IL, one fixed sequence", "NVI*, one fixed sequence"
    for values, label, color, line in zip(
        snr, labels, [plots.BLUE, plots.PURPLE] * 2, "--::", strict=True
    ):
        axes[2].plot(steps, values, line, color=color, label=label)
    for panel, y in zip(axes, (LOSS, "cosine of the mean updates", "SNR (Eq. 19)"), strict=True):
        plots.finish(panel, "timesteps (thousands)", y)
    axes[1].set_ylim(-1.05, 1.05)
    axes[2].set_yscale("log")

    verdicts = {
        "2a": Verdict(
            resolved.any() and (cosines[resolved] > 0).all(),
            {
                "snapshots resolved": f"{resolved.sum()} of {_SNAPSHOTS}",
                "least cosine": min(cosines[resolved], default=np.nan),
                "greatest cosine": max(cosines[resolved], default=np.nan),
            },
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


def _estimates(run: Run, samples: int, fresh: bool) -> tuple[Moments, Moments]:
    """Samples of the basal update by impression learning and by NVI*, at the same weights."""
    rival = NVI(latents=[2], trace_decay=1, baseline_rate=1, biases="none")
    rival.prepare(4)
    rival.load_state_dict(run.learner.weights, strict=False)

    def sample(learner: Learner, gates: list[int], batch: int) -> dict[str, Tensor]:
        # One timestep of inference leads in, so the top layer has a context.
        length, spacing = _SEQUENCE + 1, 50
        series = run.stream.read(
            "test", (batch + 1) * _BATCH * spacing * fresh, (_BATCH if fresh else 1) * spacing
        )
        stimuli = series.stimulus.view(-1, spacing, 4)[:, -length:].transpose(0, 1)
        draws = Noise("updates", batch, type(learner).__name__).normal(0, length * _BATCH, 6)
        return summed_updates(
            learner, stimuli, gates, torch.from_numpy(draws).view(length, -1, 6).unbind(), lead_in=1
        )

    # From zero and at rate 1, the baseline's change is the loss: so this sets it to the mean loss.
    rival.baseline += sample(rival, [1] * 5, batch=-1)["baseline"].mean() / _SEQUENCE
    ours, theirs = Moments(), Moments()
    for batch in range(samples // _BATCH):
        for moments, learner, gates in (
            (ours, run.learner, [1, 1, 1, 0, 0]),
            (theirs, rival, [1] * 5),
        ):
            moments.add(sample(learner, gates, batch)["basal_weight1"].flatten(1).numpy())
    return ours, theirs


def _dimensions(bench: Bench) -> Findings:
    steps, seeds = bench.scaled((600_000, 4), (3_600_000, 20))
    sizes = 2, 4, 8, 16, 32
    figure, (curves, final) = plots.panels(
        "Learning at 32 latents", "Final loss", columns=2, letters="de"
    )
    losses, measured = {}, {}
    for name, (config, grid, color) in _RIVALS.items():
        rows = []
        for size in sizes:
            label, options = (
                f"{name.replace('*', '').replace(' ', '-')}-{size}",
                sized(2 * size, size, steps),
            )
            best = bench.search(label, config, options, grid)
            run = bench.fit(label, config, options | best | {"model.replicas": seeds})
            rows.append(run.score()["loss"])
            measured[f"{name}, {size} latents ({describe_choice(best, grid)})"] = rows[-1]
        losses[name] = np.mean(rows, 1)
        plot_loss(curves, run, name, color)
        plots.over_seeds(final, sizes, np.transpose(rows), name, color, marker="o")
    plots.finish(curves, "timesteps (millions)", LOSS, yscale="log")
    plots.finish(final, "latent dimensions (stimulus: twice as many)", LOSS, yscale="log")
    ours, theirs = (losses[name] - losses["BP"] for name in ("IL", "NVI*"))
    passed = (np.abs(ours) < np.abs(theirs)).all() and (np.diff(theirs) > 0).all()
    finding = (
        "As in the paper, the verdict gives each learner one rate, searched on validation data. "
        "That holds NVI*'s apical synapses to the small rate that its noisy basal rule can bear. "
        "With a rate for each (apical, basal), it does far better."
    )
    scale = f"{steps:,} timesteps, {seeds} seeds."
    return Findings({"2c": Verdict(passed, measured, finding)}, scale, {"figure2de": figure})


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
    "Figure 2d-e: larger networks",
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
    full_minutes=10,
)
