"""Hidden Markov models with finitely many states."""

from ._estimator import DiscreteHMM

__all__ = ["DiscreteHMM"]
