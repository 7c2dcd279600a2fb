"""The claims of the paper on dendritic microcircuits."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.microcircuit import (
    association,
    digits,
    regression,
    self_prediction,
    theory,
)

PAPER = Paper(
    "dendritic microcircuits",
    "Sacramento, Costa, Bengio and Senn, “Dendritic cortical microcircuits approximate the "
    "backpropagation algorithm”, NeurIPS 2018. The learning rates are ours.",
    [
        self_prediction.SELF_PREDICTION,
        association.ASSOCIATION,
        theory.THEORY,
        regression.REGRESSION,
        *digits.EXPERIMENTS,
    ],
)
