"""The claims of the paper on dendritic microcircuits."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.microcircuit import continuous, digits, theory

PAPER = Paper(
    "dendritic microcircuits",
    "Sacramento, Costa, Bengio and Senn, “Dendritic cortical microcircuits approximate the "
    "backpropagation algorithm”, NeurIPS 2018. The learning rates are ours.",
    [
        continuous.SELF_PREDICTION,
        continuous.ASSOCIATION,
        theory.THEORY,
        continuous.REGRESSION,
        digits.SHORT,
        digits.DEEP,
        digits.FROZEN,
        digits.TOP_DOWN,
    ],
)
