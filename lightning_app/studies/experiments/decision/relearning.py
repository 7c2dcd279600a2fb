"""Figs. 6.5 and 6.6: relearning under inactivation."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.analysis.behaviour import time_to_recover
from lightning_app.callbacks.inactivation import Event
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.decision.common import (
    NETWORKS,
    Behaviour,
    criteria,
    reductions,
    scale,
    trained,
)
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import (
    inactivate,
    last_checkpoint,
    learning_curve,
    scores_of,
)

_EVERY = 50  # inactivated trials between validations


class Recovery(NamedTuple):
    run: Model
    trials: np.ndarray
    """The inactivated trials before each validation; for an intermittent one, as expected."""
    accuracy: np.ndarray

    def time(self, goal: np.ndarray) -> np.ndarray:
        return time_to_recover(self.trials, self.accuracy, goal)

    def mean_after(self, trials: int) -> np.ndarray:
        """One validation may touch a goal by chance; this says whether a network stays there."""
        return np.asarray(self.accuracy[:, self.trials > trials].mean(1))

    def plot(self, panel: Axes, label: str, color: str) -> None:
        plots.over_seeds(panel, self.trials, self.accuracy, label, color)
        plots.finish(panel, "inactivated trials", "validation accuracy while silenced")


def _relearn(
    lab: Lab, start: Model, config: str, length: int, every: int = _EVERY, **event: Any
) -> Recovery:
    """`length` and `every` count inactivated trials."""
    options = {
        "init_from": last_checkpoint(start),
        "model.replicas": NETWORKS,
        "data.trials": round(length / event.get("trials", 1)),
        "inactivation.events": [event],
        "trainer.val_check_interval": every / length,
    }
    run = lab.fit("relearning", f"decision/{config}", options)
    accuracy = learning_curve(run, "val/accuracy")[1]
    return Recovery(run, every * np.arange(accuracy.shape[1]), accuracy)


def _carry_on(run: Model, trials: int) -> None:
    """More of the same run, so with the optimiser's state."""
    for _ in range(trials // 100):
        done = run.stream.read("train", run.engine.clock, 1).trials
        assert done
        steps = run.stream.trial_start(int(done.number[0]) + 100) - run.engine.clock
        run.engine.learn(run.parts.mark(run.stream.read("train", run.engine.clock, steps)))


def _describe(times: np.ndarray, limit: int) -> str:
    return ", ".join(f"{time:.0f}" if time <= limit else f"> {limit}" for time in np.sort(times))


def _backpropagation(lab: Lab) -> Findings:
    start, limit = trained(lab, "hierarchical"), lab.scaled(1_500, 3_000)
    before = learning_curve(start, "val/accuracy")[1][:, -1]
    lesion: dict[str, Any] = {"population": "P2", "share": 0.3}
    sustained = _relearn(lab, start, "relearn_sustained", 1_000, **lesion)
    intermittent = _relearn(lab, start, "relearn_intermittent", limit, **lesion, trials=0.5)
    fast, slow = (recovery.time(before - 0.02) for recovery in (sustained, intermittent))
    inactivate(start, Event("P2", 0.3))
    early = _relearn(lab, start, "relearn_sustained", 500, every=500, **lesion).run
    lesioned, relearned, later = (
        criteria(reductions(run, "P2")) for run in (start, early, sustained.run)
    )

    _carry_on(start, 1_000)

    figure, (curves, alphas) = plots.panels("Accuracy", "The attractor", columns=2)
    curves.axhline(before.mean(), color=plots.GREY, ls="--", label="before")
    sustained.plot(curves, "sustained", plots.PURPLE)
    intermittent.plot(curves, "on half the trials", plots.ORANGE)
    stages = ["30% of P2 silenced", "500 trials later", "1,000 trials later"]
    alphas.plot(stages, [lesioned, relearned, later], "o-", color=plots.PURPLE)
    alphas.axhline(0, color=plots.GREY, lw=0.5)
    plots.finish(alphas, "", "α", yscale="symlog", xlim=(-0.3, 2.3))
    verdicts = {
        "5a": Verdict(
            np.median(fast) <= 500
            and np.median(sustained.mean_after(500) - before) >= -0.02
            and np.median(relearned) > 0,
            {
                "trials to recover": _describe(fast, 1_000),
                "accuracy before": before,
                "accuracy at the onset": sustained.accuracy[:, 0],
                "median α at the onset": np.median(lesioned),
                "median α after 500 trials": np.median(relearned),
                "networks with α > 0 by then": int((relearned > 0).sum()),
                "median α after 1,000 trials": np.median(later),
                "mean accuracy from trial 500 on": sustained.mean_after(500),
                "accuracy after 1,000 trials": sustained.accuracy[:, -1],
                "the same without restarting Adam": scores_of(start, "val")["accuracy"],
            },
            "Relearning is a new run, so Adam starts afresh; the thesis does not say. The lesion "
            "shrinks the gradients, and an Adam that remembers the old ones hardly moves.",
        ),
        "5b": Verdict(
            np.median(slow.clip(max=limit)) >= 3 * np.median(fast) > 0,
            {
                "inactivated trials to recover": _describe(slow, limit),
                "median when sustained": _describe(np.median(fast, keepdims=True), 1_000),
            },
        ),
    }
    return Findings(verdicts, scale(lab), {"relearning": figure})


def _local(lab: Lab) -> Findings:
    start = lab.fit("rflo", "decision/rflo", {"model.replicas": NETWORKS})
    before = learning_curve(start, "val/accuracy")[1][:, -1]
    figure, (choices, times, curves) = plots.panels("Choices", "Decision times", "Relearning")
    curves.axhline(before.mean(), color=plots.GREY, ls="--", label="before")
    measured: dict[str, Any] = {}
    accuracies, medians, late = [], [], []
    for percent, color in (0, plots.GREY), (40, plots.ORANGE), (75, plots.PURPLE):
        inactivate(start, Event("P1", percent / 100))
        test = Behaviour(start)
        test.plot(choices, "psychometric", f"{percent}% silenced", color)
        test.plot(times, "chronometric", "", color)
        accuracies.append(test.accuracy.mean())
        measured[f"accuracy with {percent}% silenced"] = test.accuracy
        recovery = _relearn(lab, start, "rflo", 3_000, population="P1", share=percent / 100)
        recovery.plot(curves, f"{percent}% silenced", color)
        late.append(recovery.mean_after(2_000))
        measured[f"mean accuracy in the last 1,000 trials at {percent}%"] = late[-1]
        if percent:
            medians.append(np.median(time := recovery.time(before - 0.03)))
            measured[f"trials to first recover from {percent}%"] = _describe(time, 3_000)
    lasting = np.median(late[0] - np.array(late[1:]), 1) <= 0.03
    passed = (np.diff(accuracies) < 0).all() and max(medians) <= 3_000 and lasting.all()
    verdict = Verdict(passed, measured)
    return Findings({"6": verdict}, f"{NETWORKS} networks, 10,000 trials", {"rflo": figure})


BACKPROPAGATION = Experiment(
    "Figure 6.5: relearning",
    [
        Claim(
            "5a",
            "relearning is fast",
            "with 30% of P2 silenced, the median network is within 2 points of its accuracy in "
            "≤ 500 trials and on average after that, and the median α is above 0 at trial 500",
            "fewer than 500 trials, with α back on the same time scale (Fig. 6.5b-c)",
        ),
        Claim(
            "5b",
            "intermittent inactivation slows it",
            "the median network needs ≥ 3 times as many inactivated trials",
            "longer than the first training (Fig. 6.5i)",
        ),
    ],
    _backpropagation,
    full_minutes=5,
)
LOCAL = Experiment(
    "Figure 6.6: the same with a local rule",
    [
        Claim(
            "6",
            "RFLO networks are hurt, and relearn",
            "mean accuracy falls at 40% and further at 75%; after both, the median network is "
            "within 3 points in ≤ 3,000 trials, and over the last 1,000 it averages within 3 "
            "points of its intact twin",
            "a moderate and a near-total loss, both soon made good (Fig. 6.6)",
        )
    ],
    _local,
    full_minutes=0.5,
)
