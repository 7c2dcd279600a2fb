"""Figs. 6.2 and 6.3: inactivations of growing size, without relearning."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.callbacks.inactivation import Event
from lightning_app.inference.model import Model
from lightning_app.studies.assessment import Assessment, listed, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.decision import common
from lightning_app.studies.experiments.decision.common import Behaviour
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import inactivate
from lit_models.decision.dynamics import Reduction

_PERCENTS = 0, 5, 10, 20, 30


def _lesioned(run: Model, percent: int) -> Model:
    inactivate(run, Event("P2", percent / 100))
    return run


def _hurts(tests: list[Behaviour]) -> Assessment:
    sensitivity = np.array([test.psychometric()[1] for test in tests])
    time, missed = (np.array([getattr(t, name) for t in tests]) for name in ("time", "missed"))
    slope = interval(np.polyfit(_PERCENTS, sensitivity, 1)[0])
    rise, further = (
        interval(time[1:3].mean(0) - time[0]),
        interval(time[3:].mean(0) - time[1:3].mean(0)),
    )
    falls = slope.high < 0 and (np.diff(sensitivity.mean(1)) < 0).all()
    graded = rise.low > 0 and further.low > 0 and missed[1:3].mean() < 0.5
    return Assessment(
        falls and graded,
        f"At {listed(_PERCENTS)}% the sensitivity is {listed(sensitivity.mean(1), '.1f')}, a slope "
        f"of {slope:.2f} per percent. Weak lesions add {rise:.0f} timesteps to a decision, and "
        f"larger ones {further:.0f} more. After a weak one, {missed[1:3].mean():.0%} of trials "
        "miss the bound.",
        {
            "silenced (%)": listed(_PERCENTS),
            "mean sensitivity": listed(sensitivity.mean(1)),
            "mean decision time": listed(time.mean(1)),
            "mean accuracy": listed([test.accuracy.mean() for test in tests]),
            "missed the bound": listed(missed.mean(1)),
        },
        "Sensitivity falls as in the thesis, but decision times do not rise by degrees."
        if falls and not graded
        else "",
    )


def _loses_attractor(reduced: list[list[Reduction]]) -> Assessment:
    alphas = np.array([common.criteria(networks) for networks in reduced])
    medium, strong = map(interval, alphas[3:])
    eigenvalues = np.median([[r.top_eigenvalue for r in networks] for networks in reduced], 1)
    return Assessment(
        np.median(alphas[0]) > 0 > max(medium.high, strong.high),
        f"Intact, the median α is {np.median(alphas[0]):.2f}, and {(alphas[0] > 0).sum()} of "
        f"{alphas.shape[1]} are above 0. The mean is {medium:.0f} at 20% and {strong:.0f} at 30%.",
        {
            "silenced (%)": listed(_PERCENTS),
            "median α": listed(np.median(alphas, 1)),
            "median top eigenvalue": listed(eigenvalues),
            "intact networks with α > 0": int((alphas[0] > 0).sum()),
        },
    )


def _figure(tests: list[Behaviour], reduced: list[list[Reduction]]) -> Figure:
    figure, (choices, times, portrait, sensitivity, missed, alpha) = plots.panels(
        "Choices", "Decision times", "Phase portrait", "Psychometric fit", "Missed bounds", "α"
    )
    x = np.linspace(-1.5, 1.5, 61)
    for percent, test, networks in zip(_PERCENTS, tests, reduced, strict=True):
        color = colormaps["viridis"](percent / 35)
        test.plot(choices, times, f"{percent}% of P2", color)
        plots.over_seeds(portrait, x, np.array([r.flow(x) for r in networks]), "", color)
        alpha.scatter(common.criteria(networks), test.accuracy, color=color, s=14)
    portrait.axhline(0, color=plots.GREY, lw=0.5)
    plots.finish(portrait, "first component of P2", "change in a timestep", ylim=(-0.15, 0.15))
    biases, slopes = np.stack([test.psychometric() for test in tests], 2)
    plots.over_seeds(sensitivity, _PERCENTS, slopes, "sensitivity", plots.BLUE, marker="o")
    plots.over_seeds(sensitivity, _PERCENTS, np.abs(biases), "|bias|", plots.GREY, marker="o")
    plots.finish(sensitivity, "silenced (% of P2)", "coefficient")
    shares = np.transpose([test.missed for test in tests])
    plots.over_seeds(missed, _PERCENTS, shares, "", plots.BLUE, marker="o")
    plots.finish(missed, "silenced (% of P2)", "share of trials")
    plots.finish(alpha, "α", "accuracy", xscale="symlog")
    return figure


def _run(lab: Lab) -> Findings:
    run, naive = common.trained(lab, "hierarchical"), common.untrained(lab, "hierarchical")
    shams = [Behaviour(run, repeat=number) for number in range(len(_PERCENTS))]
    tests = [shams[0], *(Behaviour(_lesioned(run, percent)) for percent in _PERCENTS[1:])]
    reduced, before = (
        [common.reductions(_lesioned(each, percent), "P2") for percent in _PERCENTS]
        for each in (run, naive)
    )
    verdicts = {
        "2": verdict(
            _hurts(tests),
            "repeating the test with nothing silenced",
            _hurts(shams),
            "A trial that misses the bound counts as 500 timesteps, and takes its last sign.",
        ),
        "3b": verdict(_loses_attractor(reduced), "the untrained circuit", _loses_attractor(before)),
    }
    return Findings(verdicts, common.scale(lab), {"lesions": _figure(tests, reduced)})


SIZES = Experiment(
    "Figures 6.2 and 6.3: inactivations of growing size",
    [
        Claim(
            "2",
            "larger inactivations hurt more",
            "from none to 5, 10, 20 and 30% of P2, the mean sensitivity falls at each step, with a "
            "slope below 0. Weak lesions (5-10%) slow decisions, yet most trials reach the bound; "
            "larger ones slow them more",
            "sensitivity falls; decision time rises moderately at 5-10%, and much more at 20-30% "
            "(Fig. 6.2e, g)",
        ),
        Claim(
            "3b",
            "inactivation destroys the attractor",
            "the median α is above 0 when intact, and the mean is below 0 at 20% and 30%",
            "small and positive, then ever more negative (Fig. 6.3e-f)",
        ),
    ],
    _run,
    full_minutes=1,
)
