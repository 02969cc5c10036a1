"""A pairwise model whose filter has the least squared error: output-error identification.

The likelihood regresses the state on its true previous value, which a filter does not have. Here
the observations follow an autoregression of their own, so that the filter is just the recursion

    estimate[t] = transition @ estimate[t - 1] + weights @ (y[t], y[t - 1], ..., u[t], 1)

and that is fitted to the labels by `_recursion`. The state's noise is then set so that the filter's
stationary variance is its error on held-out rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._sequences.packed import Packed, sample_segments
from .._stats.scaling import Scaling
from .._typing import Floats
from ._filter import make_output
from ._inference import run_filter
from ._parameters import KalmanParameters
from ._recursion import Recursion, fit_recursion
from ._specification import Specification
from ._system import make_steps, unlabelled_pairs

#: A filter runs away if its squared error is more than this multiple of the state's variance. That
#: is judged on the first so many steps that have a label.
RUNAWAY_ERROR = 1.5
MAX_JUDGED_STEPS = 5000
#: The regressors that are held have at most so many numbers. A longer table is sampled.
MAX_ENTRIES = 2e7
#: Gaps are taken to explain no more of the error than leaves this fraction.
MIN_ERROR_LEFT = 0.05
#: The least noise of the state, as a fraction of the filter's error, in any direction.
MIN_NOISE = 1e-6


def runs_away(
    parameters: KalmanParameters, observations: Packed, labels: Floats, controls: Floats
) -> bool:
    """Whether the filter of any labelled state does clearly worse than its mean would."""
    start = int(np.argmin(np.isnan(labels).all(axis=1)))
    span = slice(start - int(observations.age[start]), min(start + MAX_JUDGED_STEPS, len(labels)))
    estimates = _filtered_pairs(parameters, observations.part(span), controls[span])
    scaling = Scaling.learn(labels)
    errors = (estimates[:, : labels.shape[1]] - labels[span]) / scaling.scale
    n_known = np.count_nonzero(~np.isnan(labels[span]), axis=0)
    with np.errstate(over="ignore"):
        return bool((np.nansum(errors**2, axis=0) > RUNAWAY_ERROR * n_known).any())


def fit_output_error(
    specification: Specification,
    observations: Packed,
    labels: Floats,
    controls: Floats,
    alpha: float,
    fit_likelihood: Callable[[Specification, Packed], KalmanParameters],
) -> KalmanParameters:
    """With an ``alpha`` of 0, cross-validation chooses the penalty."""
    dimensions = specification.dimensions
    n_hidden = dimensions.n_hidden
    if labels.shape[1] != n_hidden:
        raise ValueError(
            "criterion='filter' compares the filter with y, which must have every state. Pass y "
            "to fit, and leave n_components as None."
        )
    all_controls = controls
    autonomous = fit_likelihood(_autonomous(specification), observations)
    filled = observations.values
    if not observations.observed.all():
        filled = _filtered_pairs(autonomous, observations, controls)[:, n_hidden:]
    table = observations.with_values(np.hstack([labels, filled, controls])).canonical()
    width = dimensions.state_dim + dimensions.n_observed + dimensions.n_controls
    table = table.at(sample_segments(table, int(MAX_ENTRIES / width), count=4))
    labels, filled, controls = np.hsplit(table.values, [n_hidden, dimensions.pair_dim])
    steps = np.arange(len(table))
    lagged = [filled[steps - np.minimum(lag, table.age)] for lag in range(dimensions.n_lags + 1)]
    initial_mean, initial_cov = _moments(labels, filled)
    slopes = initial_cov[:n_hidden, n_hidden:] @ _inverse(initial_cov[n_hidden:, n_hidden:])
    starts = initial_mean[:n_hidden] + (filled - initial_mean[n_hidden:]) @ slopes.T
    regressors = table.with_values(np.hstack([*lagged, controls]))
    recursion = fit_recursion(regressors, labels, starts, alpha)
    autonomous = autonomous.with_values({"initial_mean": initial_mean, "initial_cov": initial_cov})
    if not observations.observed.all():
        recursion = _less_gap_variance(recursion, autonomous, observations, all_controls)
    return autonomous.with_values(_state_space_form(recursion, autonomous))


def _less_gap_variance(
    recursion: Recursion, autonomous: KalmanParameters, observations: Packed, controls: Floats
) -> Recursion:
    """The error without the part that is due to gaps in X, which the filter adds by itself."""
    system = autonomous.with_values(_state_space_form(recursion, autonomous)).to_system()
    variances = []
    for values in (observations.values, np.nan_to_num(observations.values)):
        pairs = unlabelled_pairs(observations.with_values(values), system.n_hidden)
        output = make_output(len(pairs), system.n_hidden, "diagonal")
        run_filter(system, make_steps(system, pairs, controls, observations.age), output)
        variances.append(output.covariance[:, 0].mean(axis=0))
    left = 1 - (variances[0] - variances[1]) / recursion.error_cov.diagonal()
    factors = np.sqrt(left.clip(MIN_ERROR_LEFT, 1))
    return recursion._replace(error_cov=recursion.error_cov * np.outer(factors, factors))


def _autonomous(specification: Specification) -> Specification:
    """The same model, but with observations that do not depend on the state."""
    held = {
        name: np.zeros_like(specification.free[name]) for name in ("observation", "observation_lag")
    }
    return replace(specification, free=specification.free | held)


def _filtered_pairs(parameters: KalmanParameters, observations: Packed, controls: Floats) -> Floats:
    system = parameters.to_system()
    pairs = unlabelled_pairs(observations, system.n_hidden)
    steps = make_steps(system, pairs, controls, observations.age)
    return run_filter(system, steps, make_output(len(pairs), system.pair_dim)).mean


def _moments(labels: Floats, observations: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the pair, as if an unknown label were its mean."""
    pairs = np.hstack([labels, observations])
    pairs = pairs[~np.isnan(labels).all(axis=1)]
    scaling = Scaling.learn(pairs)
    deviations = np.nan_to_num(pairs - scaling.center)
    covariance = deviations.T @ deviations / len(pairs)
    return scaling.center, covariance + MIN_NOISE * np.diag(scaling.scale**2)


def _inverse(covariance: Floats) -> Floats:
    """The pseudo-inverse, whatever the units of each variable."""
    std = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    units = np.outer(std, std)
    return np.linalg.pinv(covariance / units, hermitian=True) / units


def _state_noise(recursion: Recursion) -> Floats:
    """One whose stationary covariance has the variances of the filter's error, or more."""
    transition = recursion.transition
    error = recursion.error_cov
    std = np.sqrt(error.diagonal())
    units = np.outer(std, std)
    eigenvalues, eigenvectors = np.linalg.eigh((error - transition @ error @ transition.T) / units)
    noise = eigenvectors * np.maximum(eigenvalues, MIN_NOISE) @ eigenvectors.T
    # Clipping adds variance, which is taken back as far as every state can spare it.
    stationary = solve_discrete_lyapunov(transition * std / std[:, None], noise)
    return noise * units / stationary.diagonal().min()


def _state_space_form(recursion: Recursion, autonomous: KalmanParameters) -> dict[str, Floats]:
    """From the observation and then the state given it, to the state and then the observation."""
    dimensions = autonomous.dimensions
    past = slice(0, dimensions.constant_index + 1)
    hidden_layout, observed_layout, _ = dimensions.equations
    observed_weights = autonomous.weights(observed_layout)[0][:, past]
    observed_cov = autonomous.values["observation_cov"]
    gain, others = np.hsplit(recursion.weights, [dimensions.n_observed])
    hidden_weights = np.hstack([recursion.transition, others]) + gain @ observed_weights
    noise = _state_noise(recursion)
    hidden_cov = noise + gain @ observed_cov @ gain.T
    observation = observed_cov @ gain.T @ _inverse(hidden_cov)
    observed_weights = observed_weights - observation @ hidden_weights
    rest = np.eye(dimensions.n_observed) - observation @ gain  # Joseph's form stays positive
    values: dict[str, Floats] = {
        "transition_cov": hidden_cov,
        "observation": observation,
        "observation_cov": rest @ observed_cov @ rest.T + observation @ noise @ observation.T,
    }
    for layout, weights in [(hidden_layout, hidden_weights), (observed_layout, observed_weights)]:
        blocks = {name: at for name, at in layout.blocks.items() if name != "observation"}
        values |= {name: weights[:, at] for name, at in blocks.items()}
    return values
