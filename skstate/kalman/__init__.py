"""Pairwise Gaussian Markov models: the estimator, and the analysis of the papers behind it."""

from ._analysis import MarkovTest, asymptotic_error, hidden_is_markov, project
from ._conversions import stationary_reversible
from ._estimator import PairwiseKalman

__all__ = [
    "MarkovTest",
    "PairwiseKalman",
    "asymptotic_error",
    "hidden_is_markov",
    "project",
    "stationary_reversible",
]
