"""Hidden Markov models with finitely many states."""

from ._emissions import Emission
from ._estimator import DiscreteHMM

__all__ = ["DiscreteHMM", "Emission"]
