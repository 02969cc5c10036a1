"""Learn how a hidden state evolves, then filter, smooth, forecast and fill gaps."""

import sys as _sys

from . import chain, datasets, hmm, jump, kalman, model_selection, plotting, preprocessing
from ._classifier import SequenceClassifier
from ._core.results import Forecast, StateEstimate
from ._core.stream import Stream
from ._core.summary import Summary
from ._saving import format_1 as _format_1
from ._saving.public_names import publish as _publish
from .hmm import DiscreteHMM
from .impute import AnalogHMMImputer, KalmanImputer
from .jump import JumpFilter
from .kalman import PairwiseKalman

__version__ = "0.2.0"

__all__ = [
    "AnalogHMMImputer",
    "DiscreteHMM",
    "Forecast",
    "JumpFilter",
    "KalmanImputer",
    "PairwiseKalman",
    "SequenceClassifier",
    "StateEstimate",
    "Stream",
    "Summary",
    "chain",
    "datasets",
    "hmm",
    "jump",
    "kalman",
    "model_selection",
    "plotting",
    "preprocessing",
]

_publish(_sys.modules[__name__], chain, hmm, jump, kalman, model_selection, plotting)
_format_1.install_old_names()
