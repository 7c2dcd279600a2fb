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


def band(panel: Axes, x: Any, mean: Any, sd: Any, label: str, color: str, **style: Any) -> None:
    panel.plot(x, mean, label=label, color=color, **style)
    if np.shape(sd) == np.shape(mean):
        panel.fill_between(x, np.subtract(mean, sd), np.add(mean, sd), color=color, alpha=0.2, lw=0)


def over_seeds(panel: Axes, x: Any, values: Any, label: str, color: str, **style: Any) -> None:
    """`values` is [seeds, points]."""
    values = np.asarray(values)
    band(
        panel,
        x,
        np.nanmean(values, 0),
        np.nanstd(values, 0, ddof=1) if len(values) > 1 else None,
        label,
        color,
        **style,
    )


def finish(panel: Axes, x: str, y: str, **settings: Any) -> None:
    panel.set(xlabel=x, ylabel=y, **settings)
    if settings.get("yscale") == "log":  # A band that reaches zero must not stretch the axis.
        panel.relim()
        panel.autoscale_view()
    if panel.get_legend_handles_labels()[0]:
        panel.legend(frameon=False, fontsize=9)


def image(panel: Axes, matrix: np.ndarray, unit: str, **style: Any) -> None:
    shown = panel.imshow(matrix, origin="lower", aspect="auto", interpolation="nearest", **style)
    panel.figure.colorbar(shown, ax=panel, label=unit)
