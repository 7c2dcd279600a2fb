"""Spiking networks that learn by balance (Mikulasch, Rudelt and Priesemann, PNAS 2021)."""

from lit_models.balance.module import Balance

__all__ = ["Balance"]
