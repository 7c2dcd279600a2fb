"""Recurrent circuits that decide on noisy evidence (Bredenberg, 2022, chapter 6)."""

from lit_models.decision.rules import RFLO, Backpropagation

__all__ = ["RFLO", "Backpropagation"]
