"""Fig. 2a-c: the basal update of impression learning beside that of NVI*."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure

from impression_native.noise import Noise
from lightning_app.analysis import plots
from lightning_app.analysis.statistics import Moments, cosine, interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, SYNTHETIC, sized
from lightning_app.studies.experiments.impression.updates import (
    reparameterised_gradient,
    summed_updates,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_chunk
from lit_models.impression import AlternatingNVI, Backpropagation
from lit_models.learner import Learner

_SNAPSHOT_STEPS, _BATCH, _BASAL = 30_000, 10_000, "basal_weight1"
_OPEN, _ALTERNATING = [1, 1, 1, 1, 1], [1, 1, 1, 0, 0]
"""One timestep leads in, to give the four a context."""
_MANY_ORDERS = 3
Rival = TypeVar("Rival", bound=Learner)


def _run(lab: Lab) -> Findings:
    networks, snapshots, samples = lab.scaled((20, 20, 50_000), (20, 20, 1_000_000), (2, 2, _BATCH))
    rows = [list(_through_learning(lab, seed, snapshots, samples)) for seed in range(networks)]
    found = {name: np.array([[at[name] for at in row] for row in rows]) for name in rows[0][0]}

    def aligned(cosines: np.ndarray) -> tuple[bool, str]:
        worst, best = (
            interval(cosines[:, pick(cosines.mean(0))]) for pick in (np.argmin, np.argmax)
        )
        return worst.mean > 0, f"the mean cosine lies between {worst:.2f} and {best:.2f}"

    def quieter(rival: str, least: float = _MANY_ORDERS) -> tuple[bool, str]:
        orders = interval(np.median(np.log10(found["SNR, IL"] / found[f"SNR, {rival}"]), axis=1))
        return orders.low >= least, f"{orders:.1f} orders of magnitude"

    passed, said = aligned(found["cosine, NVI*'s expectation"])
    flipped, quiet, control = (
        aligned(-found["cosine, NVI*'s expectation"]),
        quieter("NVI*"),
        quieter("BP"),
    )
    verdicts = {
        "2a": Verdict(
            passed,
            {f"{k}, least over snapshots": v.mean(0).min() for k, v in found.items() if "cos" in k},
            "Autograd gives the expectation that NVI* estimates, without NVI*'s noise. Single "
            "networks can point against the gradient.",
            f"Over the snapshots, {said}. With backpropagation's gradient of the negative ELBO, "
            f"{aligned(found['cosine, backpropagation'])[1]}.",
            Control("the update with its sign flipped", flipped[0], f"{flipped[1]}."),
        ),
        "2b": Verdict(
            quiet[0],
            {f"{k}, median": np.median(v, axis=1) for k, v in found.items() if "SNR" in k},
            "We take three orders for many, and two for partly. "
            f"From {samples:,} samples, pure noise measures {1 / samples:.0e}.",
            f"Its signal-to-noise ratio is above NVI*'s by {quiet[1]}.",
            Control("the same comparison with backpropagation", control[0], f"{control[1]}."),
            Outcome.PARTLY if not quiet[0] and quieter("NVI*", 2)[0] else None,
        ),
    }
    scale = (
        f"4-2, {networks} networks with their own data, {snapshots} snapshots of each, and "
        f"{samples:,} samples of the noise on one sequence."
    )
    return Findings(verdicts, scale, {"figure2abc": _draw(found)})


def _through_learning(
    lab: Lab, seed: int, snapshots: int, samples: int
) -> Iterator[dict[str, float]]:
    options = sized(4, 2, _SNAPSHOT_STEPS) | {"seed_everything": seed, "model.rate": 1e-4}
    run = lab.untrained("snapshots", SYNTHETIC, options)
    names, steps = list(run.learner.weights), snapshots * _SNAPSHOT_STEPS
    history = run.record(names, learn=True, timesteps=steps, every=_SNAPSHOT_STEPS)
    for snapshot in range(snapshots):
        weights = {name: torch.from_numpy(history[name][snapshot])[None] for name in names}
        run.learner.load_state_dict(weights, strict=False)
        loss = run.observer.evaluate([held_out_chunk(run, 2_000)])["loss"].item()
        yield {"loss": loss} | _compare(run, Noise(lab.seed, seed, snapshot, "updates"), samples)


def _compare(run: Model, noise: Noise, samples: int) -> dict[str, float]:
    nvi = _with_weights_of(run, AlternatingNVI(latents=[2], trace_decay=1, baseline_rate=1))
    exact = _with_weights_of(run, Backpropagation(latents=[2]))
    stimuli = held_out_chunk(run, 200).stimulus[-len(_OPEN) :, None]

    def draws(batch: int) -> tuple[torch.Tensor, ...]:
        rows = noise.normal(batch * len(_OPEN) * _BATCH, len(_OPEN) * _BATCH, 6)
        return torch.from_numpy(rows).view(len(_OPEN), _BATCH, -1).unbind()

    # From zero and at rate 1, the baseline's change is the loss: so this sets it to the mean loss.
    nvi.baseline += summed_updates(nvi, stimuli, _ALTERNATING, draws(0), 1)["baseline"].mean() / 4
    slope = reparameterised_gradient(nvi, stimuli, _ALTERNATING, draws(0), _BASAL, 1).numpy()
    moments = {}
    for name, learner, gates, batches in (
        ("IL", run.learner, _ALTERNATING, 1),  # These two are resolved by one batch.
        ("BP", exact, _OPEN, 1),
        ("NVI*", nvi, _ALTERNATING, samples // _BATCH),
    ):
        moments[name] = Moments()
        for batch in range(1, batches + 1):
            updates = summed_updates(learner, stimuli, gates, draws(batch), 1)
            moments[name].add(updates[_BASAL].flatten(1).numpy())
    means = {"NVI*'s expectation": -slope, "NVI*'s samples": moments["NVI*"].mean}
    means["backpropagation"] = moments["BP"].mean
    cosines = {f"cosine, {name}": cosine(moments["IL"].mean, mean) for name, mean in means.items()}
    return cosines | {f"SNR, {name}": each.signal_to_noise for name, each in moments.items()}


def _with_weights_of(run: Model, rival: Rival) -> Rival:
    rival.prepare(len(run.stream.channels))
    rival.load_state_dict(run.learner.weights, strict=False)
    return rival


def _draw(found: dict[str, np.ndarray]) -> Figure:
    figure, axes = plots.panels("Loss", "Agreement of the mean update", "Signal-to-noise ratio")
    steps = np.arange(found["loss"].shape[1]) * _SNAPSHOT_STEPS / 1e3
    plots.over_seeds(axes[0], steps, found["loss"], "IL", plots.BLUE)
    axes[1].axhline(0, color=plots.GREY, lw=0.5)
    for name, color in zip(
        (k for k in found if "cos" in k), (plots.BLUE, plots.PURPLE, plots.GREY), strict=True
    ):
        plots.over_seeds(axes[1], steps, found[name], name.replace("cosine,", "with"), color)
    for name, color in ("IL", plots.BLUE), ("NVI*", plots.PURPLE):
        plots.over_seeds(axes[2], steps, np.log10(found[f"SNR, {name}"]), name, color)
    for panel, y in zip(axes, (LOSS, "cosine", "log₁₀ SNR (Eq. 19)"), strict=True):
        plots.finish(panel, "timesteps (thousands)", y)
    axes[1].set_ylim(-1.05, 1.05)
    return figure


UPDATES = Experiment(
    "Figure 2a-c: the updates",
    [
        Claim(
            "2a",
            "its updates agree with the unbiased estimator's",
            "averaged over the networks, the cosine of its mean basal update with NVI*'s expected "
            "one is positive at each snapshot",
            "a positive cosine throughout learning (Fig. 2b)",
        ),
        Claim(
            "2b",
            "it has far less noise",
            f"on one fixed sequence, its signal-to-noise ratio is at least {_MANY_ORDERS} orders "
            "of magnitude above NVI*'s",
            "many orders of magnitude (Fig. 2c)",
        ),
    ],
    _run,
    full_minutes=15,
)
