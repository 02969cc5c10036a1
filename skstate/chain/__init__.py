"""Inference in a finite Markov chain, from a table of log-likelihoods of your own."""

from ._functions import (
    expected_durations,
    filter_states,
    sample_posterior,
    sample_states,
    smooth_states,
    stationary_law,
    viterbi,
)

__all__ = [
    "expected_durations",
    "filter_states",
    "sample_posterior",
    "sample_states",
    "smooth_states",
    "stationary_law",
    "viterbi",
]
