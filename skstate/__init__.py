"""Learn how a hidden state evolves, then filter, smooth, forecast and fill gaps."""

from . import chain, datasets, jump, kalman, model_selection, plotting, preprocessing
from ._core.results import Forecast, StateEstimate
from ._core.stream import Stream
from .hmm import DiscreteHMM
from .impute import AnalogHMMImputer, KalmanImputer
from .jump import JumpFilter
from .kalman import PairwiseKalman

__version__ = "0.1.0"

__all__ = [
    "AnalogHMMImputer",
    "DiscreteHMM",
    "Forecast",
    "JumpFilter",
    "KalmanImputer",
    "PairwiseKalman",
    "StateEstimate",
    "Stream",
    "chain",
    "datasets",
    "jump",
    "kalman",
    "model_selection",
    "plotting",
    "preprocessing",
]
