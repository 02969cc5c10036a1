"""Plots of tables and fitted models, as scikit-learn Displays. They need the ``plot`` extra."""

from ._fill import FillDisplay
from ._forecast import ForecastDisplay
from ._gaps import GapDisplay
from ._innovations import InnovationDisplay
from ._regimes import RegimeDisplay
from ._scores import ScoreMapDisplay
from ._states import StateDisplay

__all__ = [
    "FillDisplay",
    "ForecastDisplay",
    "GapDisplay",
    "InnovationDisplay",
    "RegimeDisplay",
    "ScoreMapDisplay",
    "StateDisplay",
]
