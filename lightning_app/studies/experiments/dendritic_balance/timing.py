"""Fig. 2E-H: what the learner's own rule does to a weight, given the times of three spikes."""

from collections.abc import Callable

import numpy as np
import torch

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.dendritic_balance.common import Check
from lightning_app.studies.lab import Lab
from lit_models.balance import Balance
from lit_models.rule import Moment

Curve = Callable[[float], float]
"""The weight's change, by the time of the neuron's spike after the input's."""

_STEP_MS, _TRACE_MS = 0.25, 10.0
_TIMES = torch.arange(-40, 120, _STEP_MS)
_LAGS = np.arange(-30.0, 31.0)
_PAIRED_MS, _NEARBY_MS = 5.0, 5.0


class Synapse:
    """From input i onto neuron j, which neuron k inhibits. The weights are held still.

    So timesteps do not depend on each other, and each replica can stand for one.
    """

    def __init__(self, compartments: bool, weight: float = 0.5) -> None:
        self.learner = learner = Balance(
            "simultaneous" if compartments else "somatic",
            neurons=2,
            feedforward_rate=1.0,
            initial_weights=weight,
            replicas=len(_TIMES),
        )
        learner.step_ms = _STEP_MS
        learner.prepare(1)  # Each neuron starts with the self-inhibition that balances its input.
        (learner.dendritic if compartments else learner.recurrent)[:, 0, ..., 1] = -weight

    def change(self, post_ms: float, inhibition_ms: float = np.inf) -> float:
        """ΔF_ji at a rate of 1 per ms, where the input spikes at time 0."""
        since = _TIMES[:, None] - torch.tensor([0.0, float(post_ms), float(inhibition_ms)])
        traces = torch.where(since >= 0, (-since / _TRACE_MS).exp(), 0)
        ones = torch.ones(len(_TIMES), 2)
        now = Moment(traces[:, :1], ones[:, :1], {"neurons": ones}, learning=True)
        activity = self.learner.respond(now, {"neurons": traces[:, 1:]})
        return float(self.learner.plasticity(now, activity)["feedforward"][:, 0].sum())


def _asymmetry(curve: Curve) -> float:
    """The largest difference between the two orders of the spikes, as a share of the range."""
    changes = np.array([curve(lag) for lag in _LAGS])
    return float(np.abs(changes - changes[::-1]).max() / np.ptp(changes))


def _is_symmetric(curve: Curve, somatic: Curve) -> Check:
    near, far, asymmetry = curve(0), curve(30), _asymmetry(curve)
    apart = max(abs(curve(lag) - somatic(lag)) for lag in _LAGS)
    return Check(
        near > 0 > far and asymmetry < 0.01 and apart < 0.01,
        f"The weight changes by {near:+.2f} for coincident spikes and by {far:+.2f} at 30 ms. "
        f"The asymmetry is {asymmetry:.0%} of the curve's range, and the somatic curve is at most "
        f"{apart:.2f} away.",
    )


def _reverses(synapse: Synapse) -> Check:
    alone = synapse.change(_PAIRED_MS)
    nearby = _PAIRED_MS + np.linspace(-_NEARBY_MS, _NEARBY_MS, 11)
    inhibited = [synapse.change(_PAIRED_MS, ms) for ms in nearby]
    asymmetry = _asymmetry(lambda lag: synapse.change(lag, _PAIRED_MS))
    return Check(
        alone > 0 > max(inhibited) and asymmetry > 0.1,
        f"The pairing changes the weight by {alone:+.2f} alone, and by {min(inhibited):+.2f} to "
        f"{max(inhibited):+.2f} with the inhibitory spike. The curve's asymmetry is then "
        f"{asymmetry:.0%} of its range.",
    )


def _run(lab: Lab) -> Findings:
    dendritic, somatic = Synapse(compartments=True), Synapse(compartments=False)
    figure, (pairs, inhibited, both) = plots.panels(
        "Two spikes", "With an inhibitory spike", "All times of the two", letters="EHH"
    )
    for weight, color in (0.25, plots.GREEN), (0.5, plots.BLUE), (0.75, plots.PURPLE):
        change = Synapse(True, weight).change
        pairs.plot(_LAGS, [change(lag) for lag in _LAGS], color=color, label=f"F {weight:g}")
    pairs.plot(_LAGS, [*map(somatic.change, _LAGS)], ":", color=plots.ORANGE, label="somatic, 0.5")
    for ms, color in (np.inf, plots.BLUE), (-10, plots.GREEN), (5, plots.PINK):
        label = "none" if ms == np.inf else f"at {ms:g} ms"
        inhibited.plot(_LAGS, [dendritic.change(t, ms) for t in _LAGS], color=color, label=label)
    for panel in pairs, inhibited:
        panel.axhline(0, color=plots.GREY, lw=0.5)
        plots.finish(panel, "the neuron's spike after the input's (ms)", "change of the weight")
    lags = _LAGS[:: lab.scaled(1, 1, 10)]
    grid = np.array([[dendritic.change(lag, ms) for lag in lags] for ms in lags])
    limit, extent = np.abs(grid).max(), (-30.5, 30.5) * 2
    plots.image(both, grid, "change", cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    plots.finish(both, "the neuron's spike (ms)", "the inhibitory spike (ms)")

    symmetric, reverses = _is_symmetric(dendritic.change, somatic.change), _reverses(dendritic)
    skewed = _is_symmetric(lambda lag: dendritic.change(lag, _PAIRED_MS), somatic.change)
    verdicts = {
        "2e": Verdict(
            symmetric.passed,
            {f"change at {lag} ms": dendritic.change(lag) for lag in (-30, -5, 0, 5, 30)},
            summary=symmetric.summary,
            control=skewed.as_control("the same synapse with an inhibitory spike at 5 ms"),
        ),
        "2h": Verdict(
            reverses.passed,
            {f"inhibition at {ms} ms": dendritic.change(_PAIRED_MS, ms) for ms in (0, 5, 10, 30)},
            summary=reverses.summary,
            control=_reverses(somatic).as_control("the same inhibition at the soma"),
        ),
    }
    scale = "F = -W = 0.5, as in the paper. Spikes are imposed, so nothing is random"
    return Findings(verdicts, scale, {"timing": figure})


TIMING = Experiment(
    "Figure 2E-H: spike timing",
    [
        Claim(
            "2e",
            "without inhibition, both schemes have one symmetric spike-timing curve",
            "coincident spikes strengthen the weight and spikes 30 ms apart weaken it; the "
            "asymmetry is below 1%, and the somatic curve within 0.01",
            "a symmetric curve, the same in both models (Fig. 2E)",
        ),
        Claim(
            "2h",
            "inhibition of the compartment turns strengthening into weakening",
            "a spike 5 ms after the input's strengthens the weight, but weakens it if an "
            "inhibitory spike comes up to 5 ms before or after; the asymmetry exceeds 10%",
            "depression where the two neurons spike close together (Fig. 2H)",
        ),
    ],
    _run,
    full_minutes=0.1,
)
