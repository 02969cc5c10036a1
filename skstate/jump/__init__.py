"""Exact filtering under Markov and semi-Markov regime switches."""

from ._estimator import JumpFilter
from ._theorem import exact_filter

__all__ = ["JumpFilter", "exact_filter"]
