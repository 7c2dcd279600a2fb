"""Curves and rasters as pixels, for TensorBoard."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_MOST_LINES = 50


def draw_curves(
    x: np.ndarray,
    lines: np.ndarray,
    labels: tuple[str, str],
    fits: Sequence[Callable[[np.ndarray], np.ndarray]] = (),
) -> np.ndarray:
    """[height, width, 3]. Lines that have fits are drawn as points."""
    figure = Figure(figsize=(4.8, 3.4), dpi=100)
    panel = figure.add_axes((0.18, 0.15, 0.79, 0.8))
    for number, line in enumerate(lines[:_MOST_LINES]):
        panel.plot(x, line, "o" if fits else "-", color=f"C{number % 10}", ms=4, lw=1.2)
        if fits and len(x):
            fine = np.linspace(x.min(), x.max(), 200)
            panel.plot(fine, fits[number](fine), color=f"C{number % 10}", lw=1.2)
    panel.set_xlabel(labels[0], parse_math=False)
    panel.set_ylabel(labels[1], parse_math=False)
    panel.grid(alpha=0.3)
    return _pixels(figure)


def draw_raster(
    times: np.ndarray, neurons: np.ndarray, span: tuple[float, float], count: int
) -> np.ndarray:
    """[height, width, 3]: a dot for each spike of `count` neurons."""
    figure = Figure(figsize=(6.4, 3.4), dpi=100)
    panel = figure.add_axes((0.11, 0.15, 0.86, 0.8))
    panel.plot(times, neurons, "k.", ms=1.5)
    panel.set(xlim=span, ylim=(-0.5, count - 0.5), xlabel="time (s)", ylabel="neuron")
    return _pixels(figure)


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
