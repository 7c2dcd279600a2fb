"""`python -m tools.digits_figure CHECKPOINT`: draw the figure of docs/digits.md."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import impression
from lightning_app.studies.pages import as_png

SIDE, PIXELS = 20, 28


def main(checkpoint: str) -> None:
    weights = impression.load(checkpoint).weights()
    by_label = np.argsort(weights["answers"].argmax(0), kind="stable")
    tiles = weights["weight"][by_label].reshape(SIDE, SIDE, PIXELS, PIXELS)
    sheet = tiles.swapaxes(1, 2).reshape(SIDE * PIXELS, -1)

    figure = Figure(figsize=(6.6, 5.6), layout="constrained")
    panel = figure.add_subplot(xticks=[], yticks=[])
    figure.colorbar(panel.imshow(sheet, cmap="gray_r", vmin=0, vmax=1), label="weight")
    (Path(__file__).parents[1] / "docs/figures/digits.png").write_bytes(as_png(figure))


if __name__ == "__main__":
    main(*sys.argv[1:])
