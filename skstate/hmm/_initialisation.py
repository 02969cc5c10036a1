"""Starting points for Baum-Welch: an M step on the labels, or else on k-means clusters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._stats.initialisation import (
    align_labels,
    count_transitions,
    group_by_succession,
    kmeans_labels,
    smoothing_window,
    soft_labels,
)
from .._typing import Floats
from ..chain._logit import WEIGHTS
from ._emissions import CHAIN_PARAMETERS, ParameterDict
from ._learning import BaumWelch
from ._statistics import chain_statistics

#: The number of starts under ``n_init="auto"``, unless the emissions are given.
AUTO_STARTS = 8
#: The number of starts is at most this if some steps are labelled.
MAX_LABELLED_STARTS = 4
#: The weight that each step spreads over all the states, when it starts from partial labels, and
#: when from clusters. It leaves no state without rows, and no transition impossible.
LABEL_SMOOTHING = 1e-3
CLUSTER_SMOOTHING = 0.1


class Segmentation(NamedTuple):
    """A first assignment of steps to states."""

    #: (n_steps,), with NaN where a step is not assigned.
    labels: Floats
    #: The weight that each step spreads over all the states.
    smoothing: float
    #: The length of the moving average that was clustered.
    window: int = 1


def starting_points(
    problem: BaumWelch, given: ParameterDict, n_init: int | str, rng: np.random.Generator
) -> list[ParameterDict]:
    """The parameters that EM starts from. Only the first start uses given values that are free."""
    if isinstance(n_init, str):
        n_init = 1 if set(given) - set(CHAIN_PARAMETERS) else AUTO_STARTS
    if set(given) == set(problem.free) and (n_init == 1 or problem.label_mask is not None):
        return [given]
    uniform = {
        name: np.full(problem.free[name].shape, 0.0 if name == WEIGHTS else 1 / problem.n_states)
        for name in problem.chain_learners
    }
    defaults = uniform | given
    left_to_right = not np.tril(defaults["transition"], -1).any()
    starts = [
        _estimate(problem, segmentation, defaults, rng)
        for segmentation in _segmentations(problem, n_init, left_to_right, rng)
    ]
    starts[0] |= given
    return starts


def _segmentations(
    problem: BaumWelch, n_init: int, left_to_right: bool, rng: np.random.Generator
) -> Iterator[Segmentation]:
    """The labels, if there are any; then, unless they are complete, ever smoother clusters."""
    n_modes = max(emission.n_modes for emission in problem.emissions)
    if not np.isnan(problem.labels).any():  # only a mixture has anything left to chance
        n_starts = min(n_init, MAX_LABELLED_STARTS) if n_modes > 1 else 1
        yield from [Segmentation(problem.labels, 0.0)] * n_starts
        return
    labelled = problem.label_mask is not None
    n_clusterings = n_init
    if labelled:
        yield Segmentation(problem.labels, LABEL_SMOOTHING)
        n_clusterings = min(n_init, MAX_LABELLED_STARTS) - 1
    packed = problem.packed
    n_states = problem.n_states
    features = np.hstack(
        [
            emission.clustering_features(packed.values, data)
            for emission, data in zip(problem.emissions, problem.data, strict=True)
        ]
    )
    for attempt in range(n_clusterings):
        window = smoothing_window(attempt, len(packed), n_states)
        if n_modes > 1 and attempt % 2 == 0:
            window = 1
            modes = kmeans_labels(features, n_states * n_modes, window, rng)
            clusters = group_by_succession(modes, packed.age, n_states)
        else:
            clusters = kmeans_labels(features, n_states, window, rng)
        labels = align_labels(clusters.astype(np.float64), problem.labels, n_states)
        if left_to_right and not labelled and attempt % 4 == 1:
            # One start in four cuts each sequence into equal parts, one for each state in turn.
            age = packed.age
            labels = np.floor(age / (age + packed.remaining + 1) * n_states)
        yield Segmentation(labels, CLUSTER_SMOOTHING, window)


def _estimate(
    problem: BaumWelch,
    segmentation: Segmentation,
    defaults: ParameterDict,
    rng: np.random.Generator,
) -> ParameterDict:
    """One M step on a segmentation. ``defaults`` has the chain's parameters and all given ones."""
    labels, smoothing, window = segmentation
    n_states = problem.n_states
    transition_counts = count_transitions(labels, problem.packed.age, n_states)
    visits = transition_counts.sum(axis=1, keepdims=True)
    transition_counts += smoothing * (1 + visits / n_states / window)
    responsibilities = soft_labels(labels, n_states, smoothing)
    statistics = chain_statistics(responsibilities, transition_counts, problem.packed.bounds)
    params = problem.update_chain(statistics, defaults)
    for emission, data in zip(problem.emissions, problem.data, strict=True):
        params |= emission.starting_params(defaults, data, responsibilities, problem.free, rng)
    return params
