"""The claims of the thesis's two chapters on learning from reward."""

from lightning_app.studies.claims import Paper
from lightning_app.studies.experiments.reward import contexts, noise, priors, starts, tasks

PAPER = Paper(
    "reward-modulated learning",
    "Bredenberg, “Normative theories of synaptic plasticity for representation and perceptual "
    "discrimination”, PhD thesis, New York University, 2022, chapters 3 and 4. Chapter 3 is also "
    "Bredenberg, Simoncelli and Savin, NeurIPS 2020.",
    [tasks.TASKS, priors.PRIORS, noise.NOISE, contexts.CONTEXTS, starts.STARTS],
)
