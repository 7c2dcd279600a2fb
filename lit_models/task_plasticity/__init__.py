"""A stochastic recurrent network that learns from reward (Bredenberg, 2022, chapter 3)."""

from lit_models.task_plasticity.module import TaskPlasticity

__all__ = ["TaskPlasticity"]
