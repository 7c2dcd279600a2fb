"""Fig. 3: MNIST, with the two-step form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.experiments.microcircuit.common import replicas
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import learning_curve, rewind_to_best, scores_of

_SEEDS, _SHORT_PASSES, _DEFAULT_PASSES, _FULL_PASSES = 2, 5, 10, 40
_PAPERS_SHALLOW_ERROR = 8.4
_TICKS = 1.5, 2, 3, 5, 10, 15
_COLORS = plots.BLUE, plots.GREY, plots.ORANGE


class _Arm(NamedTuple):
    label: str
    config: str
    options: dict[str, Any] | None = None

    def given(self, lab: Lab, passes: int) -> tuple[str, str, dict[str, Any]]:
        options = {"data.path": lab.data, "trainer.max_epochs": passes, **(self.options or {})}
        return self.config, f"microcircuit/{self.config}", replicas(_SEEDS) | options


def _top_down_change(start: Model, run: Model) -> np.ndarray:
    before, after = (r.learner.weights["top_down1"].flatten(1) for r in (start, run))
    return ((after - before).norm(dim=1) / before.norm(dim=1)).numpy()


@dataclass(frozen=True)
class _Comparison:
    """The claim is about the first arm, and the second is its control."""

    claim: Claim
    limit: float
    arms: tuple[_Arm, ...]
    passes: tuple[int, int] = _DEFAULT_PASSES, _FULL_PASSES
    """By default, and at the full scale."""

    def experiment(self, title: str, full_minutes: float) -> Experiment:
        return Experiment(title, [self.claim], self.run, full_minutes, needs="MNIST/raw")

    def run(self, lab: Lab) -> Findings:
        passes = lab.scaled(*self.passes, 1)
        runs = [lab.fit(*arm.given(lab, passes)) for arm in self.arms]
        figure, (panel,) = plots.panels("Learning", columns=1)
        measured, errors = {}, []
        for arm, run, color in zip(self.arms, runs, _COLORS, strict=False):
            timesteps, history = learning_curve(run, "val/error")
            x = timesteps[1:] / run.stream.pass_steps
            plots.over_seeds(panel, x, 100 * history[:, 1:], arm.label, color)
            # The validation images choose the pass, and only that pass sees the test images.
            rewind_to_best(run)
            errors.append(100 * scores_of(run)["error"])
            measured[f"test error (%), {arm.label}"] = errors[-1]
            measured[f"best pass, {arm.label}"] = run.engine.clock / run.stream.pass_steps
        plots.finish(panel, "passes", "validation error (%)", yscale="log")
        panel.set_yticks(_TICKS, map(str, _TICKS))
        panel.minorticks_off()

        verdict = self.verdict(errors, passes, measured)
        if runs[0].learner.relative_rates.get("top_down1"):
            moved = _top_down_change(lab.untrained(*self.arms[0].given(lab, passes)), runs[0])
            angle = scores_of(runs[0], "val")["angle1"]
            verdict.measured |= {"‖ΔB‖ / ‖B‖": moved, "angle between W₂ and Bᵀ (°)": angle}
            verdict.summary += f" B moves by {moved.mean():.0%} of its norm."
        scale = f"{_SEEDS} seeds, {passes} passes where the paper has 200"
        return Findings({self.claim.id: verdict}, scale, {f"mnist_{self.claim.id}": figure})

    def _meets(self, errors: np.ndarray) -> bool:
        return bool(errors.mean() <= self.limit)

    def verdict(self, errors: list[np.ndarray], passes: int, measured: dict[str, Any]) -> Verdict:
        ours, control, *others = errors
        summary = f"Within {passes} passes, {interval(ours):.2f} percent of test images are wrong."
        for arm, theirs in zip(self.arms[2:], others, strict=True):
            summary += f" With {arm.label} it is {interval(theirs):.2f} percent."
        gap, passed = interval(control - ours), self._meets(ours)
        apart = f"{control.mean():.2f} percent are wrong, a difference of {gap:+.2f} points."
        caveats = []
        if passes < _FULL_PASSES and (passed or interval(ours).high < _PAPERS_SHALLOW_ERROR):
            caveats.append(f"The run is shortened to {passes} passes, where the paper has 200.")
            if not passed:
                caveats.append(
                    f"It beats the paper's shallow learner ({_PAPERS_SHALLOW_ERROR}%), but has not "
                    f"reached {self.limit}%."
                )
        if passed and gap.low <= 0:
            caveats.append("These seeds do not tell the circuit and its control apart.")
            apart += f" {caveats[-1]}"
        return Verdict(
            passed,
            measured,
            " ".join(caveats),
            summary,
            Control(self.arms[1].label, self._meets(control), apart),
            Outcome.PARTLY if caveats else None,
        )


_CIRCUIT, _SHALLOW = _Arm("the microcircuit", "mnist"), _Arm("the shallow learner", "mnist_shallow")

SHORT = _Comparison(
    Claim(
        "3",
        "a short run learns MNIST",
        f"the mean test error is ≤ 3.5% within {_SHORT_PASSES} passes",
        "not in the paper",
    ),
    3.5,
    (_CIRCUIT, _SHALLOW),
    (_SHORT_PASSES, _SHORT_PASSES),
)
DEEP = _Comparison(
    Claim(
        "3a",
        "784-500-500-10 learns MNIST",
        "the mean test error is ≤ 2.1% at the best validation pass",
        "1.96%; backpropagation 1.53%; shallow 8.4%",
    ),
    2.1,
    (_CIRCUIT, _SHALLOW, _Arm("backpropagation", "mnist_backpropagation")),
)
FROZEN = _Comparison(
    Claim(
        "3b",
        "errors reach the first layer",
        "with the middle weights frozen, the mean test error is ≤ 2.5%",
        "2.11%",
    ),
    2.5,
    (
        _Arm("the circuit with its middle weights frozen", "mnist_frozen"),
        _Arm(
            "the circuit with its first weights frozen too",
            "mnist_frozen",
            {"model.basal_rates": [0, 0, 0.1]},
        ),
    ),
)
TOP_DOWN = _Comparison(
    Claim(
        "3c",
        "top-down weights can learn",
        "784-1000-10, from random weights that are all plastic: the mean test error is ≤ 2.8%",
        "2.48%",
    ),
    2.8,
    (
        _Arm("the circuit with all weights plastic", "mnist_top_down"),
        _Arm("the circuit with B frozen", "mnist_top_down", {"model.top_down_rates": 0}),
    ),
)

EXPERIMENTS = [
    SHORT.experiment("MNIST in brief", 0.8),
    DEEP.experiment("Figure 3: MNIST", 10),
    FROZEN.experiment("MNIST with the middle weights frozen", 8),
    TOP_DOWN.experiment("MNIST with plastic top-down weights", 10),
]
