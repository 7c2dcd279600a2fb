"""The few kinds of plot that reports are made of."""

from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, PURPLE, GREY, GREEN, ORANGE, PINK = (
    "#0072b2",
    "#8e44ad",
    "#666666",
    "#009e73",
    "#e69f00",
    "#cc79a7",
)


def panels(
    *titles: str, columns: int = 3, letters: Sequence[str] = ascii_lowercase
) -> tuple[Figure, list[Axes]]:
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(12, 3.3 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for letter, title, panel in zip(letters, titles, axes, strict=False):
        panel.set_title(f"{letter}  {title}".strip(), loc="left", fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(panel: Axes, x: Any, mean: Any, error: Any, label: str, color: Any, **style: Any) -> None:
    panel.plot(x, mean, label=label, color=color, **style)
    if np.shape(error) == np.shape(mean):
        panel.fill_between(x, mean - error, mean + error, color=color, alpha=0.2, lw=0)


def over_seeds(panel: Axes, x: Any, values: Any, label: str, color: Any, **style: Any) -> None:
    """The mean of [seeds, points] values, and its standard error."""
    seeds = np.isfinite(values).sum(0)
    error = np.nanstd(values, 0, ddof=1) / np.sqrt(seeds) if len(values) > 1 else None
    band(panel, x, np.nanmean(values, 0), error, label, color, **style)


def finish(panel: Axes, x: str, y: str, **settings: Any) -> None:
    panel.set(xlabel=x, ylabel=y, **settings)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(frameon=False, fontsize=9)


def legend_above(panel: Axes, columns: int = 1) -> None:
    """Make room for the legend, where the curves leave none."""
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array(panel.get_ylim()))
    panel.set_ylim(*scale.inverted().transform(np.array([low, high + 0.35 * (high - low)])))
    panel.legend(frameon=False, fontsize=8, ncols=columns, loc="upper right")


def image(panel: Axes, matrix: np.ndarray, unit: str, **style: Any) -> None:
    shown = panel.imshow(matrix, origin="lower", aspect="auto", interpolation="nearest", **style)
    panel.figure.colorbar(shown, ax=panel, label=unit)
