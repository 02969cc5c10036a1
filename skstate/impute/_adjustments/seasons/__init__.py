"""Seasons: a level and a scale for each phase of a cycle, which the experts do not see."""

from .periods import calendar_periods, read_seasons
from .seasons import Seasons
from .stage import SeasonStage

__all__ = ["SeasonStage", "Seasons", "calendar_periods", "read_seasons"]
