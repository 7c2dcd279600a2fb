"""Fig. 2C: the currents into each dendritic compartment, and how far they cancel."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.experiments.dendritic_balance.common import Check
from lightning_app.studies.measuring import held_out_chunk, trace_of

CRITERION = (
    "recurrent currents cancel over half of the feedforward currents' mean square, in the "
    "compartments and at the soma, over the whole interval"
)
_MOST_STEPS, _SHOWN_MS = 30_000, 2_000


class Currents(NamedTuple):
    """Of one network. Compartment i of neuron j gets `F_ji x_i` and `Σ_k W_jik z_k`."""

    inputs: np.ndarray
    traces: np.ndarray
    feedforward: np.ndarray
    dendritic: np.ndarray

    def into(self, neuron: int, steps: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The feedforward and the recurrent currents, each [timesteps, compartments]."""
        return (
            self.inputs[steps] * self.feedforward[neuron],
            self.traces[steps] @ self.dendritic[neuron].T,
        )

    def cancelled(self, at_soma: bool) -> float:
        """1 for a perfect balance, and 0 without any recurrent current."""
        left = given = 0.0
        for neuron in range(len(self.feedforward)):
            pair = self.into(neuron, slice(None, None, 7))
            forward, back = (current.sum(1) if at_soma else current for current in pair)
            left, given = left + np.square(forward + back).sum(), given + np.square(forward).sum()
        return float(1 - left / given) if given else 0.0

    def miswired(self) -> "Currents":
        """Each recurrent connection listens to the next neuron, while the spikes stay the same."""
        return self._replace(traces=np.roll(self.traces, 1, axis=1))


def currents_of(run: Model) -> list[Currents]:
    """On test data, for each seed. The analytic scheme stands for `W_jik = -F_ji D_ik`."""
    chunk = held_out_chunk(run, min(_MOST_STEPS, run.stream.length("test")))
    weights = {name: weight.numpy() for name, weight in run.learner.weights.items()}
    forward = weights["feedforward"]
    dendritic = weights.get("dendritic", -forward[..., None] * weights["decoder"][:, None])
    seeds = zip(trace_of(run, "earlier", chunk), forward, dendritic, strict=True)
    return [Currents(chunk.stimulus.numpy(), *seed) for seed in seeds]


def balances(seeds: list[Currents]) -> Check:
    local, soma = (interval([100 * c.cancelled(at) for c in seeds]) for at in (False, True))
    return Check(
        min(local.low, soma.low) > 50,
        f"Of the feedforward currents' mean square, {local:.1f} percent is cancelled in the "
        f"compartments, and {soma:.1f} percent at the soma.",
    )


def plot_currents(currents: Currents, step_ms: float) -> Figure:
    """The first neuron's soma, and the two compartments with its largest weights."""
    figure, panels = plots.panels("Soma", "Strongest compartment", "Second strongest")
    forward, back = currents.into(0, slice(round(_SHOWN_MS / step_ms)))
    order = np.argsort(-currents.feedforward[0])
    ms = np.arange(len(forward)) * step_ms
    for panel, chosen in zip(panels, (order, order[:1], order[1:2]), strict=True):
        given, returned = forward[:, chosen].sum(1), back[:, chosen].sum(1)
        panel.plot(ms, given, color=plots.ORANGE, lw=1, label="feedforward")
        panel.plot(ms, returned, color=plots.BLUE, lw=1, label="recurrent")
        panel.plot(ms, given + returned, color=plots.GREY, lw=0.5, label="their sum")
        panel.set(xlabel="time (ms)", ylabel="current")
    plots.legend_above(panels[0], columns=3)
    return figure
