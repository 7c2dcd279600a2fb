"""Figs. 5B and 2C: the fields and the currents of a network that has learned from photographs."""

import numpy as np
from matplotlib.figure import Figure

from lightning_app.analysis import plots
from lightning_app.analysis.gabor import Gabor, fit_gabor
from lightning_app.analysis.statistics import interval
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.dendritic_balance.common import (
    OTHER_PHOTOGRAPHS,
    Check,
    Scale,
)
from lightning_app.studies.experiments.dendritic_balance.currents import (
    CRITERION,
    balances,
    currents_of,
    plot_currents,
)
from lightning_app.studies.lab import Lab
from lit_models.balance.observer import mosaic

Fits = list[list[Gabor]]
"""For each seed and each neuron."""


def images_of(run: Model) -> np.ndarray:
    """[seeds, neurons, side, side]: the weights from on channels, less those from off channels."""
    on, off = np.split(run.learner.weights["feedforward"].numpy(), 2, axis=2)
    side = round(on.shape[2] ** 0.5)
    return np.asarray(on - off).reshape(*on.shape[:2], side, side)


def fits_of(images: np.ndarray) -> Fits:
    return [[fit_gabor(image) for image in seed] for seed in images]


def _shuffled(images: np.ndarray, seed: int) -> np.ndarray:
    pixels = images.reshape(*images.shape[:2], -1)
    return np.random.default_rng(seed).permuted(pixels, axis=2).reshape(images.shape)


def _percent_oriented(fits: Fits) -> np.ndarray:
    return np.array([100 * np.mean([fit.is_oriented for fit in seed]) for seed in fits])


def _are_edges(fits: Fits) -> Check:
    percent = interval(_percent_oriented(fits))
    explained = np.median([fit.explained for seed in fits for fit in seed])
    return Check(
        percent.low > 50,
        f"Of {len(fits[0])} fields, {percent:.0f} percent are oriented. The median Gabor fit "
        f"explains {explained:.0%} of its field.",
    )


def plot_edges(images: np.ndarray, fits: list[Gabor], shuffled: list[Gabor]) -> Figure:
    """Of one network, with the best fits first and each field on its own scale."""
    titles = "Learned fields", "Gabor fits", "Quality of the fits", "Oriented fields"
    figure, (*pictures, quality, angles) = plots.panels(*titles, columns=4)
    order = np.argsort([-fit.explained for fit in fits])
    peaks = np.abs(images).max((1, 2), keepdims=True).clip(1e-12)
    for panel, shown in zip(pictures, (images, [fit.image for fit in fits]), strict=True):
        tiles = mosaic((shown / peaks)[order], images.shape[1])
        panel.imshow(tiles, cmap="gray", vmin=-1, vmax=1, interpolation="nearest")
        panel.set_axis_off()
    for label, some, color in ("learned", fits, plots.BLUE), ("shuffled", shuffled, plots.GREY):
        shares = [fit.explained for fit in some]
        quality.hist(shares, bins=20, range=(0, 1), color=color, alpha=0.7, label=label)
    plots.finish(quality, "share of the field explained", "neurons")
    # Bins are centred on the vertical and the horizontal.
    degrees = [(fit.degrees + 7.5) % 180 - 7.5 for fit in fits if fit.is_oriented]
    angles.hist(degrees, bins=12, range=(-7.5, 172.5), color=plots.BLUE)
    plots.finish(angles, "angle from the vertical (degrees)", "neurons", xticks=[0, 45, 90, 135])
    return figure


def _run(lab: Lab) -> Findings:
    assert lab.data
    # The rates stay the paper's: at higher ones, the last few patches drown the fields in noise.
    scale = lab.scaled(Scale(3, shorter=10, update_ms=5), Scale(3, update_ms=5))
    options = {"data.path": lab.data / "scenes", "model.neurons": lab.scaled(80, 80, 4)}
    run = scale.fit(lab, "scenes_edges", options)
    images, currents = images_of(run), currents_of(run)
    fits, shuffled = fits_of(images), fits_of(_shuffled(images, lab.seed))
    caveats = OTHER_PHOTOGRAPHS, "The network has 80 neurons and a delay of 1 ms."
    verdicts = {
        "edges": scale.verdict(
            _are_edges(fits),
            _are_edges(shuffled).as_control("the same network with each field's pixels shuffled"),
            {"percent of fields that are oriented": _percent_oriented(fits)},
            *caveats,
        ),
        "2c": scale.verdict(
            balances(currents),
            balances([c.miswired() for c in currents]).as_control(
                "the same network with recurrent connections from the wrong neurons"
            ),
            {
                f"share cancelled {place}": np.array([c.cancelled(at_soma) for c in currents])
                for place, at_soma in (("in compartments", False), ("at the soma", True))
            },
            *caveats,
        ),
    }
    figures = {
        "edges": plot_edges(images[0], fits[0], shuffled[0]),
        "currents": plot_currents(currents[0], run.learner.step_ms),
    }
    return Findings(verdicts, str(scale), figures)


EDGES = Experiment(
    "Figures 4D, 5B and 2C: fields and currents on natural scenes",
    [
        Claim(
            "edges",
            "dendritic balance learns oriented edges from natural scenes",
            "over half of the fields are oriented, over the whole interval: a Gabor function "
            "explains ≥ 70% of the field and has an orientation selectivity ≥ 0.5",
            "pictures of the fields, without a measure (Figs. 4D and 5B)",
        ),
        Claim(
            "2c",
            "currents balance in each compartment, and so at the soma",
            f"in the analytic scheme on scenes, {CRITERION}",
            "the traces of one neuron in 80, without a measure (Fig. 2C)",
        ),
    ],
    _run,
    full_minutes=15,
    needs="scenes",
)
