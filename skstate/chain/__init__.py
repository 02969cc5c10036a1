"""Inference in a finite Markov chain, from log-likelihoods that you supply."""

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
