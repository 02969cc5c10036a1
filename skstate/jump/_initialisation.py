"""Starting points for EM: label each step by k-means or quantiles, then take an M step."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._sequences.gaps import find_runs
from .._stats.gaussian_regressions import GaussianRegressions
from .._stats.initialisation import (
    align_labels,
    count_transitions,
    kmeans_labels,
    smoothing_window,
    soft_labels,
)
from .._typing import Floats, Integers
from ._dimensions import ParameterDict
from ._em import SwitchingEM

#: Added to a standardised residual's size before its logarithm, so that small ones do not dominate.
LOG_RESIDUAL_OFFSET = 0.3
#: Standardised residuals are clipped here, so that no cluster is spent on outliers.
MAX_RESIDUAL = 3
#: Directions of the regressors with relatively smaller singular values count as collinear.
COLLINEARITY_RCOND = 1e-9
#: Keeps the standardisation of residuals that are all zero finite.
MIN_RESIDUAL_STD = 1e-12
#: The histogram of run lengths is blurred by a Gaussian of this many steps, and this fraction of
#: its mean is added to every length, so that EM can still reach lengths that were not seen.
SOJOURN_BLUR = 1.0
SOJOURN_FLOOR = 0.2
#: Transitions get this fraction of the labels' smoothing, in proportion to their row's count.
TRANSITION_SMOOTHING = 0.1
WINDOWS_PER_SOJOURN = 4


def initial_labellings(problem: SwitchingEM, n_init: int, rng: np.random.Generator) -> list[Floats]:
    """A regime for each step, for each start. Known labels overrule the clusters."""
    labels = problem.data.labels
    n_regimes = problem.dimensions.n_regimes
    if not np.isnan(labels).any():
        return [labels]
    levels, log_sizes, residuals = _clustering_features(problem)
    # A residual's size is noisy, so it starts with the next longer window.
    candidates = [(levels, 0), (log_sizes, 1), (residuals, 0)]
    if problem.dimensions.n_controls:  # the levels then follow the controls more than the regimes
        candidates.insert(0, (_slope_scores(problem, residuals), 1))
    labellings: list[Floats] = []
    clusters: Integers
    for attempt in range(n_init):
        cycle, which = divmod(attempt, len(candidates))
        features, window_offset = candidates[which]
        if attempt == 0 and features.shape[1] == 1:
            ranks = np.argsort(np.argsort(features[:, 0], kind="stable"))
            clusters = ranks * n_regimes // len(ranks)
        else:
            window = smoothing_window(cycle + window_offset, len(features), n_regimes)
            clusters = kmeans_labels(features, n_regimes, window, rng)
        labellings.append(clusters.astype(np.float64))
    if np.isnan(labels).all():
        return labellings
    return [labels, *(align_labels(labelling, labels, n_regimes) for labelling in labellings)]


def persistent_labelling(problem: SwitchingEM, rng: np.random.Generator) -> Floats:
    """Clusters of the residuals' moving average over a good part of the longest sojourn."""
    dimensions = problem.dimensions
    residuals = _clustering_features(problem)[2]
    window = max(dimensions.max_sojourn // WINDOWS_PER_SOJOURN, 1)
    return kmeans_labels(residuals, dimensions.n_regimes, window, rng).astype(np.float64)


def _clustering_features(problem: SwitchingEM) -> tuple[Floats, Floats, Floats]:
    """The levels of the state, or else of the rows; their residuals' log sizes; the residuals.

    The residuals are those of one regression for all the regimes.
    """
    dimensions = problem.dimensions
    equation = "state_cov" if dimensions.n_hidden else "observation_cov"
    n_targets = dimensions.n_hidden or dimensions.n_observed
    values = problem.rows[equation].values
    scale = problem.regression_learners[equation].scale
    levels = np.nan_to_num(values[:, -n_targets:] / scale[-n_targets:])
    regressors = np.nan_to_num(values[:, :-n_targets] / scale[:-n_targets])
    weights = np.linalg.lstsq(regressors, levels, rcond=COLLINEARITY_RCOND)[0]
    residuals = levels - regressors @ weights
    residuals /= residuals.std(axis=0) + MIN_RESIDUAL_STD
    log_sizes = np.log(np.abs(residuals) + LOG_RESIDUAL_OFFSET)
    return levels, log_sizes, residuals.clip(-MAX_RESIDUAL, MAX_RESIDUAL)


def _slope_scores(problem: SwitchingEM, residuals: Floats) -> Floats:
    """Each residual times each control, centred and not, which tells of a regime's own slopes."""
    rows = problem.rows["observation_cov"]
    known = slice(1, problem.dimensions.n_known)
    controls = np.hstack([rows.values[:, known], rows.values[:, known] + rows.center[known]])
    return (np.sign(controls)[:, :, None] * residuals[:, None]).reshape(len(residuals), -1)


def parameters_from_labels(
    problem: SwitchingEM, labels: Floats, smoothing: float, given: ParameterDict
) -> ParameterDict:
    """An M step on a regime for each step. The regimes share ``smoothing`` of each step besides."""
    dimensions = problem.dimensions
    n_regimes = dimensions.n_regimes
    whole = problem.whole
    transition_counts = count_transitions(labels, whole.age, n_regimes)
    sojourn_counts: Floats = np.ones((n_regimes, 1))
    if dimensions.max_sojourn > 1:
        sojourn_counts, self_renewals = _count_sojourns(
            labels, whole.bounds, n_regimes, dimensions.max_sojourn
        )
        np.fill_diagonal(transition_counts, self_renewals)
    row_totals = transition_counts.sum(axis=1, keepdims=True)
    proportional = TRANSITION_SMOOTHING * smoothing * row_totals / n_regimes
    counts = {
        "start": np.ones(n_regimes),
        "transition": transition_counts + proportional + smoothing,
        "sojourn": sojourn_counts,
    }

    responsibilities = soft_labels(labels, n_regimes, smoothing)
    if dimensions.pair_dependent:
        shifted = np.roll(responsibilities, 1, axis=0)
        previous = np.where((whole.age > 0)[:, None], shifted, responsibilities)
        of_pairs = previous[:, :, None] * responsibilities[:, None]
        responsibilities = of_pairs.reshape(len(labels), -1)
    pooled = _pooled_parameters(problem) | given
    return problem.m_step(counts | whole.moments(pooled, responsibilities), pooled)


def _count_sojourns(
    labels: Floats, bounds: Integers, n_regimes: int, max_sojourn: int
) -> tuple[Floats, Floats]:
    """Each regime's smoothed histogram of lengths, and how often it follows itself.

    A run that is too long for one sojourn counts as several equal ones.
    """
    regimes, _, lengths = find_runs(labels[:, None] == np.arange(n_regimes), bounds)
    n_sojourns = -(-lengths // max_sojourn)  # rounded up
    histogram = np.zeros((n_regimes, max_sojourn))
    np.add.at(histogram, (regimes, lengths // n_sojourns - 1), n_sojourns)
    blurred = gaussian_filter1d(histogram, SOJOURN_BLUR, axis=1)
    floor = SOJOURN_FLOOR * histogram.mean(axis=1, keepdims=True)
    self_renewals = np.bincount(regimes, n_sojourns - 1, n_regimes).astype(np.float64)
    return blurred + floor, self_renewals


def _pooled_parameters(problem: SwitchingEM) -> ParameterDict:
    """Every regime the same, with the overall means and variances."""
    dimensions = problem.dimensions
    values = dimensions.complete({})
    for equation, learner in problem.regression_learners.items():
        weights, covariances = dimensions.regressions(values, equation)
        targets = slice(weights.shape[2], None)
        weights[:, :, 0] = learner.center[targets] * learner.free.weights[:, :, 0]
        covariances += np.diag(learner.scale[targets] ** 2)
        values |= dimensions.named_values(GaussianRegressions(weights, covariances), equation)
    return values
