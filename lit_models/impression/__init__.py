"""Impression learning (Bredenberg, Lyo, Simoncelli and Savin, NeurIPS 2021), and its rivals."""

from lit_models.impression.filter import ImpressionFilter
from lit_models.impression.module import Impression
from lit_models.impression.rivals import NVI, AlternatingNVI, Backpropagation

__all__ = ["NVI", "AlternatingNVI", "Backpropagation", "Impression", "ImpressionFilter"]
