"""Dendritic error microcircuits (Sacramento, Costa, Bengio and Senn, NeurIPS 2018)."""

from lit_models.microcircuit.continuous import Continuous
from lit_models.microcircuit.two_step import Backpropagation, TwoStep

__all__ = ["Backpropagation", "Continuous", "TwoStep"]
