"""Learn how a hidden state evolves, then filter, smooth, forecast and fill gaps."""

from . import datasets, model_selection, preprocessing
from ._core.results import Forecast, StateEstimate
from ._core.stream import Stream
from .impute import AnalogHMMImputer

__version__ = "0.1.0"

__all__ = [
    "AnalogHMMImputer",
    "Forecast",
    "StateEstimate",
    "Stream",
    "datasets",
    "model_selection",
    "preprocessing",
]
