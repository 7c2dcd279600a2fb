"""The figures of a report, each with its caption."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_app.analysis import plots, readouts
from lightning_app.studies.latents.comparison import OURS, Comparison
from lightning_app.studies.latents.modes import Modes
from lightning_app.studies.latents.window import Window

_SHOWN_ROWS, _SHOWN_MODES, _SHOWN_TRIALS, _NAMED_CHANNELS = 600, 10, 150, 40


def figures(
    found: Comparison, modes: Modes, curve: dict[str, Any]
) -> Iterator[tuple[str, Figure, str]]:
    """Each one's title, figure and caption."""
    window, names = found.window, found.model.channels
    start = window.rows.scored.start
    shown = slice(start, min(window.rows.scored.stop, start + _SHOWN_ROWS))
    yield (
        "Latents over time",
        _over_time(window, modes, shown),
        "The first held-out rows. The latents are turned so that the first explains the most "
        "variance, and each has its share beside it. Grey lines mark where a trial or a segment "
        "starts.",
    )
    yield (
        "Trajectories",
        _trajectories(found, modes, shown),
        "Each thin line is a trial and each thick one a mean, from the dot onward."
        if window.trials is not None
        else "The path of the same rows through the first latents, from dark to light.",
    )
    yield (
        "Loadings and time constants",
        _loadings(window, modes, names),
        "How each latent shows in each channel, and how long it takes for its autocorrelation to "
        "fall to 1/e. A latent that outlasts the segments has no bar.",
    )
    yield (
        "Data, reconstruction and surprise",
        _reconstruction(found, shown, names),
        "The same rows, in standard deviations of each channel. Surprise is high where the network "
        "did not expect a row.",
    )
    yield (
        "How many latents?",
        _curve(curve),
        "Each point is a network trained afresh, and scored on the validation rows. Reconstruction "
        "keeps rising, so choose by the next row.",
    )


def _clock(window: Window, shown: slice) -> tuple[np.ndarray, str]:
    rows = np.arange(shown.stop - shown.start)
    return (rows * window.step, "seconds") if window.step else (rows, "timesteps")


def _over_time(window: Window, modes: Modes, shown: slice) -> Figure:
    figure, (panel,) = plots.panels("", columns=1, letters=[""])
    series, (time, unit) = modes.series[shown, :_SHOWN_MODES], _clock(window, shown)
    figure.set_figheight(1.2 + 0.5 * series.shape[1])
    places = -5 * np.arange(series.shape[1])
    panel.plot(time, readouts.standardised(series, slice(None)) + places, color=plots.BLUE, lw=0.9)
    for begin in time[window.rows.begins[shown]]:
        panel.axvline(begin, color=plots.GREY, lw=0.4, alpha=0.5)
    panel.set_yticks(places, [f"{k + 1}: {modes.shares[k]:.1%}" for k in range(len(places))])
    plots.finish(panel, unit, "latent")
    return figure


def _trajectories(found: Comparison, modes: Modes, shown: slice) -> Figure:
    window, count = found.window, modes.series.shape[1]
    pairs = [pair for pair in ((0, 1), (1, 2), (2, 3)) if pair[1] < count] or [(0, 0)]
    figure, panels = plots.panels(*[""] * len(pairs))
    for panel, pair in zip(panels, pairs, strict=True):
        path = modes.series[:, pair]
        if window.trials is None:
            panel.plot(*path[shown].T, color=plots.GREY, lw=0.3)
            x, y = path[shown].T
            panel.scatter(x, y, c=np.arange(len(x)), s=6, zorder=3)
        else:
            _by_trial(panel, path, window.trials, found)
        panel.set(xlabel=f"latent {pair[0] + 1}", ylabel=f"latent {pair[1] + 1}")
    if 1 < len(panels[-1].get_legend_handles_labels()[0]) <= 12:
        panels[-1].legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _by_trial(panel: Axes, path: np.ndarray, trials: np.ndarray, found: Comparison) -> None:
    starts = np.flatnonzero(np.diff(trials, prepend=-1))
    paths, labels = np.split(path, starts[1:]), np.zeros(len(starts))
    name = next((k for k, v in found.behaviour.items() if readouts.are_classes(v)), None)
    labels = labels if name is None else found.behaviour[name][starts]
    kinds = np.unique(labels.astype(str))
    for number, label in enumerate(kinds):
        color = colormaps["tab10"](number % 10)
        own = [each for each, its in zip(paths, labels.astype(str), strict=True) if its == label]
        for each in own[: max(1, _SHOWN_TRIALS // len(kinds))]:
            panel.plot(*each[:_SHOWN_ROWS].T, color=color, lw=0.4, alpha=0.35)
        steps = int(np.median([len(each) for each in own]))
        mean = np.mean([each[:steps] for each in own if len(each) >= steps], 0)
        text = f"{name} {label.removesuffix('.0')}".lstrip("_")
        panel.plot(*mean.T, "o-", color=color, lw=2.2, markevery=[0], label=text, zorder=3)


def _loadings(window: Window, modes: Modes, names: Sequence[str]) -> Figure:
    figure, (left, right) = plots.panels("loadings", "time constants", columns=2)
    figure.set_figheight(5 if len(names) > 16 else 3.3)
    limit, numbers = np.abs(modes.loadings).max(), 1 + np.arange(len(modes.shares))
    extent = 0.5, len(numbers) + 0.5, -0.5, len(names) - 0.5
    plots.image(left, modes.loadings.T, "", cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    plots.finish(left, "latent", "channel")
    _name_channels(left, names)
    right.bar(numbers, modes.time_constants * (window.step or 1), color=plots.BLUE)
    plots.finish(right, "latent", "seconds" if window.step else "timesteps", xlim=extent[:2])
    for panel in left, right:
        panel.set_xticks(numbers[:: -(-len(numbers) // 20)])
    return figure


def _reconstruction(found: Comparison, shown: slice, names: Sequence[str]) -> Figure:
    figure, panels = plots.panels("data", "reconstruction", "surprise", columns=1)
    figure.set_figheight(8)
    time, unit = _clock(found.window, shown)
    limit = np.nanquantile(np.abs(found.window.data[shown]), 0.98) or 1
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    extent = 0, time[-1], -0.5, len(names) - 0.5
    for panel, rows in zip(panels, (found.window.data, found.code.reconstruction), strict=False):
        plots.image(panel, rows[shown].T, "standard deviations", extent=extent, **style)
        plots.finish(panel, "", "channel")
        _name_channels(panel, names, _NAMED_CHANNELS // 2)
    panels[2].plot(time, found.responses["surprise"][shown], color=plots.BLUE, lw=0.8)
    plots.finish(panels[2], unit, "nats", xlim=extent[:2])
    return figure


def _name_channels(panel: Axes, names: Sequence[str], most: int = _NAMED_CHANNELS) -> None:
    places = range(0, len(names), -(-len(names) // most))
    panel.set_yticks(places, [names[place][:20] for place in places], fontsize=7)


def _curve(curve: dict[str, Any]) -> Figure:
    figure, panels = plots.panels("the next row", "reconstruction", columns=2)
    for panel, score in zip(panels, ("next_r2", "r2"), strict=True):
        for name, color in (OURS, plots.BLUE), ("PCA", plots.GREY):
            panel.plot(curve["latents"], curve[name][score], "o-", color=color, label=name)
        plots.finish(panel, "latents", "validation R²", xscale="log")
        panel.set_xticks(curve["latents"], curve["latents"])
        panel.minorticks_off()
    return figure
