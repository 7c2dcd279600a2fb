"""Figs. 3 and S1: the duration of the phases."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import channel_correlation, interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, OWN_STREAMS, SYNTHETIC, sized
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    held_out_chunk,
    learning_curve,
    plot_learning,
    scores_of,
    trace_of,
)

Gate = tuple[int, int]
"""The timesteps of inference and of generation."""
_SHORT, _LONG, _RARE, _SLEEP = (2, 2), (32, 32), (32, 2), (1000, 1000)


def perception(run: Model) -> np.ndarray:
    """By replica, how the latents under the training gate correlate with undisturbed ones."""
    undisturbed = trace_of(run, "layer1", held_out_chunk(run))
    gated = trace_of(run, "layer1", run.parts.gate.mark(held_out_chunk(run), run.learner))
    return np.array([channel_correlation(*pair) for pair in zip(gated, undisturbed, strict=True)])


def _run(lab: Lab) -> Findings:
    seeds, steps = lab.scaled((6, 1_000_000), (20, 1_000_000), (2, 2_000))
    durations = range(2, 33, lab.scaled(3, 3, 30))
    common = sized(10, 4, steps) | OWN_STREAMS | {"model.rate": 5e-4, "model.replicas": seeds}

    def options(gate: Gate) -> dict[str, Any]:
        return common | {"gate.open_steps": gate[0], "gate.closed_steps": gate[1]}

    gates = dict.fromkeys([*((k, closed) for k in durations for closed in (k, 2)), _SLEEP])
    runs = {gate: lab.fit(f"phases{gate[0]}-{gate[1]}", SYNTHETIC, options(gate)) for gate in gates}
    blank = {
        gate: lab.untrained("phases", SYNTHETIC, options(gate)) for gate in (_SHORT, _LONG, _RARE)
    }
    frozen = lab.fit("phases-frozen", SYNTHETIC, options(_SHORT) | {"model.basal_rate": 0.0})
    following = {gate: perception(run) for gate, run in runs.items()}
    verdicts = {
        "3a": _on_track(following, {gate: perception(run) for gate, run in blank.items()}),
        "3b": _as_well(runs, frozen),
        "S1": _rare_dreams(runs, blank),
    }
    scale = f"10-4, {steps:,} timesteps, {seeds} seeds with their own streams."
    return Findings(verdicts, scale, _draw(runs, following, list(durations)))


def _on_track(following: dict[Gate, np.ndarray], untrained: dict[Gate, np.ndarray]) -> Verdict:
    def judged(found: dict[Gate, np.ndarray]) -> tuple[bool, str]:
        short, fall = interval(found[_SHORT]), interval(found[_SHORT] - found[_LONG])
        said = (
            f"the latents correlate at {short:.2f} with K = 2, and by {fall:.2f} less with K = 32."
        )
        return short.mean >= 0.85 and fall.low > 0, said

    passed, said = judged(following)
    measured = {
        f"correlation at K = {k}": found for (k, closed), found in following.items() if k == closed
    }
    control = Control("the untrained network", *judged(untrained))
    return Verdict(passed, measured, "", f"With those of undisturbed inference, {said}", control)


def _as_well(runs: dict[Gate, Model], frozen: Model) -> Verdict:
    final = {gate: scores_of(runs[gate])["loss"] for gate in (_SHORT, _LONG, _SLEEP)}

    def judged(losses: np.ndarray) -> tuple[bool, str]:
        ratio = interval(losses / final[_LONG])
        return ratio.low >= 0.9 and ratio.high <= 1.1, f"{ratio:.2f} times that with K = 32"

    passed, said = judged(final[_SHORT])
    control, of_control = judged(scores_of(frozen)["loss"])
    short, long = (learning_curve(runs[gate], "val/loss")[1].mean(0) for gate in (_SHORT, _LONG))
    no_worse = interval(final[_SHORT] - final[_LONG]).high < 0
    return Verdict(
        passed,
        {f"final loss at K = {gate[0]}": losses for gate, losses in final.items()},
        f"The curves differ by at most {np.abs(short - long).max() / short[0]:.0%} of the initial "
        "loss, which a linear axis hardly shows. The paper's conclusion needs only that short "
        "phases are no worse.",
        f"With K = 2 the final loss is {final[_SHORT].mean():.0f} nats per timestep, {said}.",
        Control("K = 2 with frozen basal weights", control, f"its loss is {of_control}."),
        Outcome.PARTLY if no_worse and not passed else None,
    )


def _rare_dreams(runs: dict[Gate, Model], untrained: dict[Gate, Model]) -> Verdict:
    initial = scores_of(untrained[_RARE])["loss"]

    def judged(models: dict[Gate, Model]) -> tuple[bool, str]:
        rare = perception(models[_RARE])
        rise = interval(rare - perception(models[_SHORT]))
        left = interval(scores_of(models[_RARE])["loss"] / initial)
        said = (
            f"the latents correlate at {rare.mean():.2f}, which is {rise:.2f} above 2 to 2, and "
            f"the loss ends at {left:.1%} of its start."
        )
        return rise.low > 0 and left.high <= 0.1, said

    passed, said = judged(runs)
    measured = {"initial loss": initial, "final loss": scores_of(runs[_RARE])["loss"]}
    measured |= {"correlation": perception(runs[_RARE])}
    control = Control("the untrained network", *judged(untrained))
    return Verdict(
        passed, measured, "", f"With 32 inference to 2 generative timesteps, {said}", control
    )


def _draw(
    runs: dict[Gate, Model], following: dict[Gate, np.ndarray], durations: list[int]
) -> dict[str, Figure]:
    titles = "Phases of 2 timesteps", "Phases of 32 timesteps", "Perception while learning", "Loss"
    main, (short, long, equal, loss) = plots.panels(*titles, columns=2, letters="cdef")
    titles = (
        "Against wake-sleep",
        "2 inference, 2 generative",
        "32 inference, 2 generative",
        "Longer inference",
    )
    extra, (sleep, usual, rare, unequal) = plots.panels(*titles, columns=2)
    for panel, gate in (short, _SHORT), (long, _LONG), (usual, _SHORT), (rare, _RARE):
        run, chunk = runs[gate], held_out_chunk(runs[gate], 250)
        panel.plot(
            trace_of(run, "layer1", chunk)[0, :, 0], color=plots.GREEN, lw=2, label="inference only"
        )
        gated = trace_of(run, "layer1", run.parts.gate.mark(chunk, run.learner))[0, :, 0]
        panel.plot(
            gated, color=plots.BLUE if gate == _SHORT else plots.PINK, lw=1, label="alternating"
        )
        plots.finish(panel, "timestep", "a latent neuron's rate (a.u.)")
    for panel, closed, x in (equal, 0, "phase duration K"), (unequal, 2, "inference duration"):
        values = np.transpose([following[k, closed or k] for k in durations])
        plots.over_seeds(panel, durations, values, "", plots.BLUE, marker="o")
        plots.finish(panel, f"{x} (timesteps)", "correlation with undisturbed latents")
    for panel, others in (loss, [_LONG]), (sleep, [_RARE, _SLEEP]):
        for gate, color in zip(
            [_SHORT, *others], (plots.BLUE, plots.PINK, plots.GREY), strict=False
        ):
            plot_learning(runs[gate], panel, "{} inference, {} generative".format(*gate), color)
        plots.finish(panel, "timesteps (millions)", LOSS, yscale="log")
    return {"figure3": main, "figure_s1": extra}


PHASES = Experiment(
    "Figures 3 and S1: phase duration",
    [
        Claim(
            "3a",
            "short phases keep perception on track",
            "with phases of K = 2 timesteps the latents' correlation with undisturbed ones is at "
            "least 0.85, and with K = 32 it is lower",
            "closely correlated at K = 2, far less at K = 32 (Fig. 3c-e)",
        ),
        Claim(
            "3b",
            "short phases learn as well",
            "the final loss with K = 2 is within 10% of that with K = 32",
            "identical loss curves (Fig. 3f)",
        ),
        Claim(
            "S1",
            "so do rare, brief generative phases",
            "longer inference raises that correlation, and the loss still falls to a tenth",
            "less disturbance, slightly slower learning (Fig. S1b-d)",
        ),
    ],
    _run,
    full_minutes=3,
)
