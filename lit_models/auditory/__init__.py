"""Auditory learning that acetylcholine gates by context (Bredenberg, 2022, chapter 4)."""

from lit_models.auditory.module import ContextGated

__all__ = ["ContextGated"]
