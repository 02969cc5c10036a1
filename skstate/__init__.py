"""Learn how a hidden state evolves, then filter, smooth, forecast and fill gaps."""

from . import chain, datasets, kalman, model_selection, preprocessing
from ._core.results import Forecast, StateEstimate
from ._core.stream import Stream
from .hmm import DiscreteHMM
from .impute import AnalogHMMImputer, KalmanImputer
from .kalman import PairwiseKalman

__version__ = "0.1.0"

__all__ = [
    "AnalogHMMImputer",
    "DiscreteHMM",
    "Forecast",
    "KalmanImputer",
    "PairwiseKalman",
    "StateEstimate",
    "Stream",
    "chain",
    "datasets",
    "kalman",
    "model_selection",
    "preprocessing",
]
