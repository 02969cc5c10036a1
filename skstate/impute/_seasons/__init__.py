"""Seasons: a level and a scale for each phase of a cycle, which the base models do not see."""

from .periods import Period, calendar_periods, read_seasons
from .seasons import OnlineSeasons, Seasons
from .selection import SeasonFits, SeasonSettings, select_seasons

__all__ = [
    "OnlineSeasons",
    "Period",
    "SeasonFits",
    "SeasonSettings",
    "Seasons",
    "calendar_periods",
    "read_seasons",
    "select_seasons",
]
