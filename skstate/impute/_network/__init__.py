"""A small neural network that corrects the linear estimate, from the cells around each gap."""

from .correction import NetworkCorrection
from .learning import learn_correction

__all__ = ["NetworkCorrection", "learn_correction"]
