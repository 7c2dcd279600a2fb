"""Fig. 2d: impression learning against NVI* and backpropagation, in larger networks."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import difference
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.impression.common import LOSS, OWN_STREAMS, SYNTHETIC, sized
from lightning_app.studies.lab import Lab, as_scan, describe_choice
from lightning_app.studies.measuring import plot_learning, scores_of

_RATES = {"model.rate": [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1]}
_SLOW_RATES = {"model.rate": [1e-7, 1e-6, 1e-5, 1e-4]}
_TWO_RATES = {"model.rate": [3e-3, 3e-2], "model.basal_rate": [1e-5, 1e-4]}
_NVI, _RETUNED = "impression/nvi_alternating", "NVI*, retuned"
_OPEN, _TWO = "NVI*, open gate", "NVI*, open gate, two rates"
_RIVALS = {
    "IL": (SYNTHETIC, _RATES, plots.BLUE),
    "BP": ("impression/backpropagation", _RATES, plots.GREY),
    _RETUNED: (_NVI, _SLOW_RATES, plots.PINK),
    "NVI*": (_NVI, _SLOW_RATES, plots.PURPLE),
    _OPEN: ("impression/nvi", _SLOW_RATES, plots.GREEN),
    _TWO: ("impression/nvi", _TWO_RATES, plots.ORANGE),
}


def _run(lab: Lab) -> Findings:
    # The smallest networks differ most between seeds, and cost least.
    steps, most, seeds = lab.scaled((3_600_000, 20, 4), (3_600_000, 20, 20), (2_000, 2, 2))
    sizes = lab.scaled((2, 4, 8, 16, 32), (2, 4, 8, 16, 32), (2,))
    titles = f"Learning at {sizes[-1]} latents", "Final loss"
    figure, (curves, final) = plots.panels(*titles, columns=2, letters=["", "d"])
    losses, measured = {}, {}
    for name, (config, grid, color) in _RIVALS.items():
        rows, short = [], config.partition("/")[2]
        for size in sizes:
            options = sized(2 * size, size, steps)
            if size == sizes[0] or name == _RETUNED:  # The paper searches only once.
                best = lab.search(f"{short}-{size}", config, options, grid)
            options |= (
                as_scan(best)
                | OWN_STREAMS
                | {"model.replicas": most if size == sizes[0] else seeds}
            )
            rows.append(scores_of(run := lab.fit(f"{short}-{size}", config, options))["loss"])
            measured[f"{name}, {size} latents ({describe_choice(best, grid)})"] = rows[-1]
        losses[name] = np.array([np.r_[row, [np.nan] * (most - len(row))] for row in rows])
        plot_learning(run, curves, name, color)
        plots.over_seeds(final, sizes, losses[name].T, name, color, marker="o")
    plots.finish(curves, "timesteps (millions)", LOSS, yscale="log")
    final.set_xscale("log", base=2)
    final.set_xticks(sizes, map(str, sizes))
    plots.finish(final, "latent dimensions (stimulus: twice as many)", LOSS, yscale="log")
    for panel in curves, final:
        plots.legend_above(panel, columns=2)

    def is_worse(name: str) -> bool:
        return all(
            difference(*pair).low > 0 for pair in zip(losses[name], losses["IL"], strict=True)
        )

    def falls_behind(name: str) -> tuple[bool, str]:
        theirs, ours, exact = losses[name], losses["IL"], losses["BP"]
        nearer = (np.abs(np.nanmean(ours - exact, 1)) < np.abs(np.nanmean(theirs - exact, 1))).all()
        rise = difference(theirs[-1], theirs[0])
        said = f"from {sizes[0]} to {sizes[-1]} latents its loss changes by {rise:+,.0f} nats"
        return bool(is_worse(name) and nearer and rise.low > 0), said

    (passed, said), (control, of_control) = falls_behind("NVI*"), falls_behind("BP")
    ends = {
        name: " and ".join(f"{v:,.0f}" for v in np.nanmean(rows[[0, -1]], 1))
        for name, rows in losses.items()
    }
    verdict = Verdict(
        passed,
        measured,
        f"With its rate searched at each size, NVI* ends at {ends[_RETUNED]} nats. With the gate "
        f"open it ends at {ends[_OPEN]}, and with a rate for each compartment too, "
        f"at {ends[_TWO]}.",
        f"At {sizes[0]} and {sizes[-1]} latents the losses are {ends['IL']} nats per timestep, "
        f"backpropagation's {ends['BP']}, and NVI*'s {ends['NVI*']}: {said}.",
        Control("backpropagation in the place of NVI*", control, f"{of_control}."),
        Outcome.PARTLY if is_worse("NVI*") and not passed else None,
    )
    scale = (
        f"the paper's {steps:,} timesteps, {most} seeds at the smallest size and {seeds} at the "
        "others, with their own streams."
    )
    return Findings({"2c": verdict}, scale, {"figure2d": figure})


DIMENSIONS = Experiment(
    "Figure 2d: larger networks",
    [
        Claim(
            "2c",
            "it scales, and NVI* does not",
            "with rates searched at the smallest size, NVI* is worse at every size and further "
            "from backpropagation, and its loss rises with size",
            "IL and BP perform alike; NVI* is worse, and worsens with size (Fig. 2d)",
        )
    ],
    _run,
    full_minutes=20,
)
