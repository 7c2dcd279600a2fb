"""`python -m tools.balanced_figure` draws docs/figures/balanced.png, and prints its statistics."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import impression
from impression.classic.balanced import Balanced
from lightning_app.inference.spikes import Spikes

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "balanced.png"
SHOWN_SECONDS, SHOWN_NEURONS, BIN_SECONDS = 0.25, 150, 0.001


def simulated(rate: float, seconds: float) -> Spikes:
    quiet = {"trainer.enable_progress_bar": False}
    return impression.simulate(Balanced(rate=rate), seconds, spikes="e", overrides=quiet).spikes(
        "e"
    )


def population_rate(spikes: Spikes, start: float, stop: float) -> np.ndarray:
    edges = np.arange(round(start / BIN_SECONDS), round(stop / BIN_SECONDS) + 1) * BIN_SECONDS
    counts: np.ndarray = np.histogram(spikes.times + 1e-6, edges)[0]
    return counts / (spikes.size * BIN_SECONDS)


def statistics(spikes: Spikes, start: float, stop: float) -> str:
    """Independent Poisson neurons would have a CV of 1, and a count with a Fano factor of 1."""
    trains = (times[(start <= times) & (times < stop)] for times in spikes.trains())
    intervals = [np.diff(times) for times in trains if len(times) > 5]
    variation = np.median([x.std() / x.mean() for x in intervals])
    rate = population_rate(spikes, start, stop)
    fano = rate.var() / rate.mean() * spikes.size * BIN_SECONDS
    return f"{rate.mean():.1f} Hz, CV of the intervals {variation:.2f}, Fano factor {fano:.1f}"


def main() -> None:
    learning, frozen = simulated(0.01, 10), simulated(0, 2)
    print("In the second five seconds:", statistics(learning, 5, 10))
    print("Without plasticity, in the second second:", statistics(frozen, 1, 2))
    cases = {
        "learning, at first": (learning, 0.0),
        "learning, at the end": (learning, 10 - SHOWN_SECONDS),
        "no plasticity": (frozen, 2 - SHOWN_SECONDS),
    }
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    rasters, rates = figure.subplots(2, 3, sharex="col", sharey="row", height_ratios=[3, 1])
    for raster, panel, (title, (spikes, start)) in zip(rasters, rates, cases.items(), strict=True):
        stop = start + SHOWN_SECONDS
        shown = (start <= spikes.times) & (spikes.times < stop) & (spikes.neurons < SHOWN_NEURONS)
        raster.plot(spikes.times[shown], spikes.neurons[shown], "k.", ms=1.5)
        raster.set(title=title, xlim=(start, stop))
        rate = population_rate(spikes, start, stop)
        panel.plot(start + BIN_SECONDS * np.arange(len(rate)), rate, lw=0.8)
        panel.set(xlabel="time (s)", yscale="symlog")
    rasters[0].set_ylabel("excitatory neuron")
    rates[0].set_ylabel("rate (Hz)")
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    main()
