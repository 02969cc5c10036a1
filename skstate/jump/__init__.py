"""Exact filtering under Markov and semi-Markov regime switches."""

from ._estimator import JumpFilter
from ._exact_filter import exact_filter

__all__ = ["JumpFilter", "exact_filter"]
