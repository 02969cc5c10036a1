"""Dynamic linear models: classic state-space models in which rows differ from one another.

A row may have its own elapsed time, its own variances and its own regressors, and the sensors may
have Student's t noise. So no gain is ever reused, and each step's matrices are made on the fly.
"""

from .engine import DLMEngine
from .families import MOTIONS
from .fitting import DLMFit
from .learning import warn_of_duplicates
from .model import FREEDOM, DynamicLinearModel

__all__ = ["FREEDOM", "MOTIONS", "DLMEngine", "DLMFit", "DynamicLinearModel", "warn_of_duplicates"]
