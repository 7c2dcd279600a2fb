"""Fig. 3: MNIST, with the two-step form."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from lightning_app.analysis import plots
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    learning_curve,
    rewind_to_best,
    scores_of,
)

_SEEDS, _SHORT_PASSES = 2, 5
_TICKS = 1, 1.5, 2, 3, 5, 10
_COLORS = plots.BLUE, plots.ORANGE, plots.GREY
Arms = dict[str, tuple[str, dict[str, Any]]]
"""Each run's label, config and options."""


def _top_down_change(lab: Lab, run: Model, config: str, given: dict[str, Any]) -> dict[str, Any]:
    if not run.learner.relative_rates.get("top_down1"):
        return {}
    start = lab.untrained(config, f"microcircuit/{config}", given)
    before, after = (r.learner.weights["top_down1"].flatten(1) for r in (start, run))
    return {
        "‖ΔB‖ / ‖B‖": ((after - before).norm(dim=1) / before.norm(dim=1)).numpy(),
        "angle between W₂ and Bᵀ (°)": scores_of(run, "val")["angle1"],
    }


def _compare(
    claim: str, limit: float, arms: Arms, options: Mapping[str, Any], lab: Lab
) -> Findings:
    """The claim is about the first arm. The test images are scored once, at the best pass."""
    if not (lab.full or options):
        return Findings({claim: Verdict(None, {}, "Needs --full.")}, "none")
    figure, (panel,) = plots.panels("Learning", columns=1)
    measured, errors = {}, []
    for (label, (config, own)), color in zip(arms.items(), _COLORS, strict=False):
        given = {"model.replicas": _SEEDS, "data.path": lab.data, **own, **options}
        run = lab.fit(config, f"microcircuit/{config}", given)
        timesteps, history = learning_curve(run, "val/error")
        rewind_to_best(run)
        errors.append(100 * scores_of(run)["error"])
        measured[f"test error (%), {label}"] = errors[-1]
        measured[f"best pass, {label}"] = run.engine.clock / run.stream.pass_steps
        passes = timesteps[1:] / run.stream.pass_steps
        plots.over_seeds(panel, passes, 100 * history[:, 1:], label, color)
        measured |= _top_down_change(lab, run, config, given)
    plots.finish(panel, "passes", "validation error (%)", yscale="log")
    panel.set_yticks(_TICKS, map(str, _TICKS))
    panel.minorticks_off()
    verdict = Verdict(errors[0].mean() <= limit, measured)
    return Findings({claim: verdict}, f"{_SEEDS} seeds", {f"mnist_{claim}": figure})


def _experiment(
    title: str, claim: Claim, limit: float, arms: Arms, minutes: float, **options: Any
) -> Experiment:
    run = partial(_compare, claim.id, limit, arms, options)
    return Experiment(title, [claim], run, minutes, needs="MNIST/raw")


SHORT = _experiment(
    "MNIST in brief",
    Claim(
        "3",
        "a short run learns MNIST",
        f"the mean test error is ≤ 3.5% within {_SHORT_PASSES} passes",
        "not in the paper",
    ),
    3.5,
    {"microcircuit": ("mnist", {})},
    0.5,
    **{"trainer.max_epochs": _SHORT_PASSES, "trainer.val_check_interval": 0.5},
)
DEEP = _experiment(
    "Figure 3: MNIST",
    Claim(
        "3a",
        "784-500-500-10 learns MNIST",
        "the mean test error is ≤ 2.1% at the best validation pass",
        "1.96%; backpropagation 1.53%; shallow 8.4%",
    ),
    2.1,
    {
        "microcircuit": ("mnist", {}),
        "backpropagation": ("mnist_backpropagation", {}),
        "shallow": ("mnist_shallow", {}),
    },
    6,
)
FROZEN = _experiment(
    "MNIST with the middle weights frozen",
    Claim("3b", "errors reach the first layer", "the mean test error is ≤ 2.5%", "2.11%"),
    2.5,
    {
        "middle frozen": ("mnist_frozen", {}),
        "first frozen too": ("mnist_frozen", {"model.basal_rates": [0, 0, 0.1]}),
    },
    3,
)
TOP_DOWN = _experiment(
    "MNIST with plastic top-down weights",
    Claim(
        "3c",
        "top-down weights can learn",
        "784-1000-10, from random weights that are all plastic: the mean test error is ≤ 2.8%",
        "2.48%",
    ),
    2.8,
    {"all plastic": ("mnist_top_down", {})},
    3,
)
