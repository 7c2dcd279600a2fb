"""The claims of the impression learning paper, and ours beyond it."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.impression import (
    beyond,
    dimensions,
    figure1,
    figure3,
    gradients,
    speech,
    speech_extensions,
    toy,
)

PAPER = Paper(
    "impression learning",
    "Bredenberg, Lyo, Simoncelli and Savin, “Impression learning: Online representation learning "
    "with synaptic plasticity”, NeurIPS 2021. The Free Spoken Digit Dataset is by Zohar Jackson "
    "and contributors (CC BY-SA 4.0).",
    [
        figure1.LEARNING,
        gradients.UPDATES,
        dimensions.DIMENSIONS,
        figure3.PHASES,
        toy.VARIANCES,
        speech.DIGITS,
        beyond.OPTIMUM,
        speech_extensions.EXTENSIONS,
        beyond.ROTATION,
        beyond.GATES,
    ],
)
