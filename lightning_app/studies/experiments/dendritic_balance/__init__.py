"""The claims of the paper on dendritic balance."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.dendritic_balance import (
    bars,
    digits,
    edges,
    scenes,
    speech,
    timing,
)

PAPER = Paper(
    "dendritic balance",
    "Mikulasch, Rudelt and Priesemann, “Local dendritic balance enables learning of efficient "
    "representations in networks of spiking neurons”, PNAS 118(50), 2021.",
    [
        timing.TIMING,
        digits.DIGITS,
        bars.CORRELATION,
        bars.LOCAL,
        bars.PRUNING,
        edges.EDGES,
        scenes.SIZES,
        scenes.DELAYS,
        speech.SPEECH,
    ],
)
