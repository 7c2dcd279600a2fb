"""The claims of the thesis's chapter on inactivation."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.decision import (
    integration,
    lesions,
    local,
    parallel,
    relearning,
)

PAPER = Paper(
    "decision circuits and inactivation",
    "Bredenberg, “Normative theories of synaptic plasticity for representation and perceptual "
    "discrimination”, PhD thesis, New York University, 2022, chapter 6.",
    [
        integration.INTEGRATION,
        lesions.SIZES,
        parallel.PARALLEL,
        relearning.BACKPROPAGATION,
        local.LOCAL,
    ],
)
