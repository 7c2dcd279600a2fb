"""Fig. 3: MNIST, with the two-step form."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from lightning_app.analysis import plots
from lightning_app.experiments.bench import Bench
from lightning_app.experiments.claims import Claim, Experiment, Findings, Verdict

_SEEDS, _SHORT_PASSES = 2, 5
_COLORS = plots.BLUE, plots.ORANGE, plots.GREY


def _compare(
    claim: str, limit: float, configs: list[str], options: Mapping[str, Any], bench: Bench
) -> Findings:
    """The claim is about the first config. The test images are scored once, at the best pass."""
    if not (bench.full or options):
        return Findings({claim: Verdict(None, {}, "Needs --full.")}, "none")
    figure, (panel,) = plots.panels("Learning", columns=2)
    measured, errors = {}, []
    for config, color in zip(configs, _COLORS, strict=False):
        given = {"model.replicas": _SEEDS, "data.path": bench.data, **options}
        run = bench.fit(config, f"microcircuit/{config}", given)
        timesteps, history = run.history("val/error")
        run.rewind_to_best()
        errors.append(100 * run.score()["error"])
        measured[f"test error (%), {config}"] = errors[-1]
        measured[f"best pass, {config}"] = run.learner.clock / run.stream.pass_steps
        passes = timesteps[1:] / run.stream.pass_steps
        plots.over_seeds(panel, passes, 100 * history[:, 1:], config, color)
    plots.finish(panel, "passes", "validation error (%)", ylim=(0, 10))
    verdict = Verdict(errors[0].mean() <= limit, measured)
    return Findings({claim: verdict}, f"{_SEEDS} seeds", {f"mnist_{claim}": figure})


def _experiment(
    title: str, claim: Claim, limit: float, configs: list[str], minutes: float, **options: Any
) -> Experiment:
    run = partial(_compare, claim.id, limit, configs, options)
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
    ["mnist"],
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
    ["mnist", "mnist_backpropagation", "mnist_shallow"],
    6,
)
FROZEN = _experiment(
    "MNIST with the middle weights frozen",
    Claim("3b", "errors reach the first layer", "the mean test error is ≤ 2.5%", "2.11%"),
    2.5,
    ["mnist_frozen"],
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
    ["mnist_top_down"],
    3,
)
