"""Figs. 4.2d-e and 4.3c-j: networks end with different tuning, which their start shapes."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.studies.assessment import Assessment, listed, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.reward.cohort import SCALE, Cohort
from lightning_app.studies.lab import Lab

_THRESHOLDS = [-1.0, -0.5, 0.0, 0.5, 1.0]
_CHOSEN = "It holds at an activity cost that we chose for it."


class _Scan:
    """Cohorts along one option. Its arrays are [values, seeds]."""

    def __init__(self, values: list[float], cohorts: Iterable[Cohort]) -> None:
        self.values, self.cohorts = np.array(values), list(cohorts)
        self.contrast = np.array([cohort.centre_minus_foil() for cohort in self.cohorts])
        self.centre = np.array([cohort.at_centre.mean(1) for cohort in self.cohorts])
        self.trials = np.array([cohort.trials_to_80 for cohort in self.cohorts])
        self.bias = np.array([cohort.first_bias for cohort in self.cohorts])

    def plot(self, curves: Axes, contrast: Axes, symbol: str) -> None:
        for value, cohort, color in zip(self.values, self.cohorts, self.colors(), strict=True):
            label, rates = f"{symbol} {value:g}", cohort.tuning.mean(2)
            plots.over_seeds(curves, cohort.tones, rates, label, color, marker="o", ms=3)
        plots.finish(curves, "frequency", "mean rate while behaving")
        plots.legend_above(curves, 3)
        plots.over_seeds(contrast, self.values, self.contrast.T, "", plots.BLUE, marker="o")
        contrast.axhline(0, color=plots.GREY, lw=0.5)
        plots.finish(contrast, symbol, "centre minus foil")

    def colors(self) -> np.ndarray:
        return np.asarray(colormaps["viridis"](np.linspace(0, 0.85, len(self.values))))


def _by_threshold(lab: Lab, config: str, values: list[float]) -> _Scan:
    tasks = ({"model.threshold": value} if value else {} for value in values)
    return _Scan(values, (Cohort(lab, config, task=task) for task in tasks))


def _shuffled(values: np.ndarray, lab: Lab) -> np.ndarray:
    """Each seed's column in an order of its own."""
    return np.random.default_rng(lab.seed).permuted(values, axis=0)


def _flips(scan: _Scan) -> Assessment:
    slope = interval(np.polyfit(scan.values, scan.contrast, 1)[0])
    below, above = (interval(scan.contrast[side * scan.values > 0].mean(0)) for side in (-1, 1))
    passed = slope.low > 0 and below.high < 0 < above.low
    return Assessment(
        passed,
        f"Centre minus foil, in units of rate, is {below:+.3f} at negative Θ and {above:+.3f} at "
        f"positive Θ. Its slope is {slope:.3f}.",
        {f"at Θ {value:g}": row for value, row in zip(scan.values, scan.contrast, strict=True)}
        | {"median trials to 80%": listed(np.median(scan.trials, 1), ".0f")},
        _CHOSEN if passed else "It rises with Θ, but keeps its sign." if slope.low > 0 else "",
    )


def _width_matters(widths: np.ndarray, trials: np.ndarray, contrast: np.ndarray) -> Assessment:
    speed, peak = (interval(np.polyfit(widths, values, 1)[0]) for values in (trials, contrast))
    faster, flatter = speed.high < 0, peak.high < 0
    reason = "Wider is faster, but its centre is no weaker." if faster else "Wider is not faster."
    return Assessment(
        faster and flatter,
        f"Each unit of width changes the trials to 80% by {speed:+.0f}, and centre minus foil by "
        f"{peak:+.3f}.",
        {f"trials at width {w:g}": row for w, row in zip(widths, trials, strict=True)}
        | {f"response at width {w:g}": row for w, row in zip(widths, contrast, strict=True)},
        reason if faster != flatter else "",
    )


def _is_diverse(cohort: Cohort) -> Assessment:
    contrast = cohort.centre_minus_foil()
    variance = sum(rates.var(1) / rates.shape[1] for rates in (cohort.at_centre, cohort.at_foils))
    clear = np.abs(contrast) > 1.96 * np.sqrt(variance)
    centre, foil = (int((clear & (side * contrast > 0)).sum()) for side in (1, -1))
    passed = min(centre, foil) >= len(contrast) / 10
    return Assessment(
        passed,
        f"Of {len(contrast)} networks, {centre} respond more to the centre and {foil} more to the "
        f"foils. Centre minus foil spans {contrast.min():+.3f} to {contrast.max():+.3f}.",
        {"centre minus foil": contrast},
        _CHOSEN if passed else "",
    )


def _bias_predicts(bias: np.ndarray, centre: np.ndarray) -> Assessment:
    r = np.array([np.corrcoef(*seed)[0, 1] for seed in zip(bias.T, centre.T, strict=True)])
    return Assessment(
        interval(r).high < 0,
        f"Across thresholds, a seed's bias correlates with its final rate at the centre at r = "
        f"{interval(r):.2f}.",
        {"r of the bias with the centre's response": r},
    )


def _diversity_figure(cohort: Cohort, cheap: Cohort) -> Figure:
    figure, (foils, centre, means, spread) = plots.panels(
        "The network that most prefers the foils", "The one that most prefers the centre",
        "Mean tuning of each network", "All networks", columns=2,
    )  # fmt: skip
    contrast = cohort.centre_minus_foil()
    means.plot(cohort.tones, cohort.tuning.mean(2).T, color=plots.GREY, lw=0.4)
    for panel, seed, color in (
        (foils, contrast.argmin(), plots.BLUE),
        (centre, contrast.argmax(), plots.GREEN),
    ):
        curves = cohort.tuning[seed].T
        scaled = (curves - curves.min(1, keepdims=True)) / np.ptp(curves, axis=1, keepdims=True)
        plots.image(panel, scaled[scaled.argmax(1).argsort()], "rate, scaled to its range")
        panel.set_xticks(range(len(cohort.tones)), [f"{tone:g}" for tone in cohort.tones])
        plots.finish(panel, "frequency", "neuron")
        means.plot(
            cohort.tones, curves.mean(0), "o-", color=color, label=panel.get_title("left")[0]
        )
    plots.finish(means, "frequency", "mean rate while behaving")
    names = ["activity cost 2", "activity cost 0.4"]
    spread.plot(names, [contrast, cheap.centre_minus_foil()], "o", color=plots.BLUE, alpha=0.4)
    spread.axhline(0, color=plots.GREY, lw=0.5)
    plots.finish(spread, "", "centre minus foil", xlim=(-0.5, 1.5))
    return figure


def _starts_figure(thresholds: _Scan, widths: _Scan) -> Figure:
    figure, panels = plots.panels(
        "Tuning by threshold", "The centre's advantage", "Bias and the centre's response",
        "Tuning by input width", "The centre's advantage", "Speed in stage 1",
    )  # fmt: skip
    thresholds.plot(panels[0], panels[1], "Θ")
    for bias, rate, color in zip(
        thresholds.bias, thresholds.centre, thresholds.colors(), strict=True
    ):
        panels[2].scatter(100 * bias, rate, color=color, s=14)
    plots.finish(panels[2], "early % correct, centre minus foil", "final mean rate at the centre")
    widths.plot(panels[3], panels[4], "width")
    panels[5].plot(widths.values, widths.trials, "o", color=plots.BLUE, alpha=0.3)
    plots.finish(panels[5], "width", "trials to 80%")
    return figure


def _run(lab: Lab) -> Findings:
    values = lab.scaled(_THRESHOLDS, _THRESHOLDS, _THRESHOLDS[::2])
    thresholds, cheap = (_by_threshold(lab, config, values) for config in ("costly", "gated"))
    neutral, usual = (scan.cohorts[values.index(0)] for scan in (thresholds, cheap))
    narrow, wide = (Cohort(lab, "gated", {"data.tuning_sd": width}) for width in (1.0, 3.0))
    widths, lower = _Scan([1.0, 2.0, 3.0], [narrow, usual, wide]), "a fifth of the activity cost"
    mixed = (_shuffled(found, lab) for found in (widths.trials, widths.contrast))
    predicts, at_less = (_bias_predicts(scan.bias, scan.centre) for scan in (thresholds, cheap))
    if predicts.passed and not at_less.passed:
        predicts = predicts._replace(partly=_CHOSEN)
    verdicts = {
        "10": verdict(_flips(thresholds), lower, _flips(cheap)),
        "11": verdict(
            _width_matters(widths.values, widths.trials, widths.contrast),
            "shuffling the widths",
            _width_matters(widths.values, *mixed),
            "The thesis gives neither its widths nor its activity's scale.",
        ),
        "12": verdict(_is_diverse(neutral), lower, _is_diverse(usual)),
        "13": verdict(
            predicts,
            "shuffling the thresholds",
            _bias_predicts(_shuffled(thresholds.bias, lab), thresholds.centre),
            f"At {lower}: {at_less.summary}",
        ),
    }
    figures = {
        "starts": _starts_figure(thresholds, widths),
        "diversity": _diversity_figure(neutral, usual),
    }
    return Findings(verdicts, SCALE, figures)


STARTS = Experiment(
    "Figures 4.2d-e and 4.3: diversity and starting conditions",
    [
        Claim(
            "10",
            "the starting threshold shapes tuning",
            "from Θ -1 to 1 the centre-minus-foil response has a slope above 0; it is below 0 at "
            "negative Θ, and above 0 at positive Θ",
            "peaks at the foils for negative Θ, and at the centre for positive (Fig. 4.3c-d)",
        ),
        Claim(
            "11",
            "so does the width of the input's tuning",
            "over widths 1, 2 and 3, the trials to 80% and the centre-minus-foil response both "
            "have a slope below 0",
            "wider tuning learns faster, and responds less to the centre (Fig. 4.3f-i)",
        ),
        Claim(
            "12",
            "networks end with diverse tuning",
            "at Θ 0, at least a tenth of the networks respond more to the centre and a tenth more "
            "to the foils, each by its own interval over test trials",
            "some networks peak at the centre and others at the foils, as mice do (Fig. 4.2d-e)",
        ),
        Claim(
            "13",
            "choice bias predicts the centre's response",
            "from Θ -1 to 1, the early bias toward answering “target” correlates negatively with "
            "the final mean rate at the centre",
            "a clear relation in the model, and a weak one in mice (Fig. 4.3d-e)",
        ),
    ],
    _run,
    full_minutes=1,
)
