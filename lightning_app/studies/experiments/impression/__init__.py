"""The claims of the impression learning paper, and ours beyond it."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.impression import (
    beyond,
    figure1,
    figure2,
    figure3,
    speech,
    toy,
)

PAPER = Paper(
    "impression learning",
    "Bredenberg, Lyo, Simoncelli and Savin, “Impression learning: Online representation learning "
    "with synaptic plasticity”, NeurIPS 2021. The Free Spoken Digit Dataset is by Zohar Jackson "
    "and contributors (CC BY-SA 4.0).",
    [
        figure1.LEARNING,
        figure2.UPDATES,
        figure2.DIMENSIONS,
        figure3.PHASES,
        toy.VARIANCES,
        speech.DIGITS,
        beyond.OPTIMUM,
        speech.EXTENSIONS,
        beyond.ROTATION,
        beyond.GATES,
    ],
)
