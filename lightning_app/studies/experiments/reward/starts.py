"""Fig. 4.3c-j: how a network's starting state shapes its tuning."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.reward.cohort import SCALE, Cohort
from lightning_app.studies.lab import Lab

_THRESHOLDS, _WIDTHS = [-1.0, -0.5, 0.0, 0.5, 1.0], [1.0, 2.0, 3.0]


def _scan(
    lab: Lab, option: str, values: list[float], symbol: str, curves: Axes, summary: Axes
) -> tuple[np.ndarray, np.ndarray]:
    """[seeds, values]: the centre-minus-foil response, and the trials to 80%."""
    responses, trials = [], []
    for value, shade in zip(values, np.linspace(0, 0.85, len(values)), strict=True):
        cohort = Cohort(lab, "gated", {option: value})
        responses.append(cohort.centre_minus_foil())
        trials.append(cohort.trials_to_80)
        color = colormaps["viridis"](shade)
        plots.over_seeds(curves, *cohort.tuning(), f"{symbol} {value:g}", color, marker="o", ms=3)
    plots.finish(curves, "frequency", "mean rate while behaving")
    plots.legend_above(curves, 3)
    plots.over_seeds(summary, values, np.transpose(responses), "", plots.BLUE, marker="o")
    plots.finish(summary, symbol, "centre minus foil")
    return np.transpose(responses), np.transpose(trials)


def _run(lab: Lab) -> Findings:
    figure, panels = plots.panels(
        "Tuning by threshold", "The centre's response", "Tuning by input width",
        "The centre's response", "Speed in stage 1",
    )  # fmt: skip
    by_threshold, _ = _scan(lab, "model.threshold", _THRESHOLDS, "Θ", panels[0], panels[1])
    by_width, trials = _scan(lab, "data.tuning_sd", _WIDTHS, "width", panels[2], panels[3])
    panels[4].plot(_WIDTHS, trials.T, "o", color=plots.BLUE, alpha=0.3)
    plots.finish(panels[4], "width", "trials to 80%")
    medians = np.median(trials, 0)
    costly = [
        Cohort(lab, "gated", {"model.threshold": value, "model.activity_cost": 2.0})
        for value in (-0.5, 0.5)
    ]
    verdicts = {
        "10": Verdict(
            (np.diff(by_threshold.mean(0)) > 0).all(),
            {f"at Θ {value:g}": by_threshold[:, i] for i, value in enumerate(_THRESHOLDS)}
            | {
                "at Θ -0.5 with 5 times the activity cost": costly[0].centre_minus_foil(),
                "at Θ 0.5 with the same": costly[1].centre_minus_foil(),
            },
            "At ±1 the threshold is over three standard deviations of the decision's noise away, "
            "and all rates grow (panel a). Peaks at the foils need a larger activity cost.",
        ),
        "11": Verdict(
            (np.diff(medians) < 0).all() and (np.diff(by_width.mean(0)) < 0).all(),
            {f"median trials at width {width:g}": medians[i] for i, width in enumerate(_WIDTHS)}
            | {f"response at width {width:g}": by_width[:, i] for i, width in enumerate(_WIDTHS)},
            "With a fixed peak, wider inputs are also stronger, and raise every rate (panel c). "
            "The thesis normalises its responses, but gives neither the method nor its widths.",
        ),
    }
    return Findings(verdicts, SCALE, {"starts": figure})


STARTS = Experiment(
    "Figure 4.3: starting conditions",
    [
        Claim(
            "10",
            "the starting threshold shapes tuning",
            "the mean centre-minus-foil response rises at each step of Θ from -1 to 1",
            "peaks at the foils for negative Θ, and at the centre for positive (Fig. 4.3c-d)",
        ),
        Claim(
            "11",
            "so does the width of the input's tuning",
            "from width 1 to 2 to 3, the median trials to 80% and the mean centre-minus-foil "
            "response both fall",
            "wider tuning learns faster, and responds less to the centre (Fig. 4.3f-i)",
        ),
    ],
    _run,
    full_minutes=1,
)
