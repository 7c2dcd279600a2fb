"""Impression learning (Bredenberg, Lyo, Simoncelli and Savin, NeurIPS 2021)."""

from lit_models.impression.module import Impression

__all__ = ["Impression"]
