"""The learners, and what a rule of one's own needs."""

from lit_models.blueprint import Blueprint
from lit_models.learner import Learner
from lit_models.rule import Activity, Changes, Moment, drive, outer, within

__all__ = ["Activity", "Blueprint", "Changes", "Learner", "Moment", "drive", "outer", "within"]
