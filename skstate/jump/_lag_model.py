"""A Kalman filter on a vector autoregression, for lags that are missing or precede the sequence.

An exact treatment would keep a Gaussian for every path of regimes. Instead such lags come from one
linear autoregression with the switching model's average coefficients and noise. The filter's state
is a *window*: a step's own row and then the past rows, the latest first, ``window_size`` cells in
all. Cells are observed without noise, so where none is missing the window is simply copied.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._runtime.compilation import as_tuple, inplace_kernel, kernel
from .._runtime.memory import check_memory
from .._runtime.progress import chunks
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._stats.gaussian_regressions import GaussianRegressions
from .._stats.scaling import Scaling
from .._typing import Floats, Integers

#: An autoregression with an eigenvalue this large is taken to have no stationary distribution.
MAX_STABLE_MODULUS = 0.9999
#: Its first window then has a nearly diffuse level, of this many times the noise's covariance.
DIFFUSE_LEVEL_VARIANCE = 1e4
#: In standardised units, these keep the least squares of `fit_lag_model` solvable and its noise
#: positive definite when columns are constant or collinear.
RIDGE = 1e-3
NOISE_JITTER = 1e-9
#: The floor of an innovation's variance, which keeps the gain finite.
MIN_VARIANCE = 1e-300

#: The mean and covariance of one window.
WindowDistribution = tuple[Floats, Floats]


class LagModel(NamedTuple):
    """In companion form, ``window[t] = transition @ window[t - 1] + offset + noise``.

    Vectors have shape (window_size,), and matrices (window_size, window_size). ``initial_mean``
    and ``initial_cov`` are those of a sequence's first window, before its row is seen. A step's
    controls add ``control @ u`` to the new row, and a first step's ``initial_control @ u`` to all.
    """

    transition: Floats
    offset: Floats
    noise_cov: Floats
    initial_mean: Floats
    initial_cov: Floats
    #: (n_observed, n_controls) and (window_size, n_controls)
    control: Floats
    initial_control: Floats


class LagWindows(NamedTuple):
    """The distribution of each step's window.

    Attributes
    ----------
    means : (n_steps, window_size)
    incomplete : (n_incomplete,)
        The steps whose windows may hold an unknown cell.
    covariances : (n_incomplete, window_size, window_size)
    """

    means: Floats
    incomplete: Integers
    covariances: Floats


def make_lag_model(
    regressions: GaussianRegressions, frequencies: Floats, center: Floats, control_center: Floats
) -> LagModel:
    """Collapse regressions of a row on (1, the controls, the past rows) by ``frequencies``."""
    weights = regressions.weights
    controls = np.arange(1, 1 + len(control_center))
    centered = np.delete(weights, controls, axis=2)
    centered[:, :, 0] += weights[:, :, controls] @ control_center
    model = _without_controls(regressions._replace(weights=centered), frequencies, center)
    control = np.tensordot(frequencies, weights[:, :, controls], 1)
    effects = np.pad(control, [(0, len(model.offset) - len(control)), (0, 0)])
    # Before a sequence, the controls are taken to have had their first values for long.
    settled: Floats = np.zeros(effects.shape)
    if control.size and _is_stable(model.transition):
        settled = np.linalg.solve(np.eye(len(effects)) - model.transition, effects)
    return model._replace(
        offset=model.offset - effects @ control_center,
        initial_mean=model.initial_mean - settled @ control_center,
        control=np.ascontiguousarray(control),
        initial_control=np.ascontiguousarray(settled),
    )


def _is_stable(transition: Floats) -> bool:
    return bool(np.abs(np.linalg.eigvals(transition)).max() < MAX_STABLE_MODULUS)


def _without_controls(
    regressions: GaussianRegressions, frequencies: Floats, center: Floats
) -> LagModel:
    _, n_observed, n_regressors = regressions.weights.shape
    n_past_cells = n_regressors - 1
    window_size = n_past_cells + n_observed
    n_rows = window_size // n_observed
    average = np.tensordot(frequencies, regressions.weights, 1)
    transition = np.eye(window_size, k=-n_observed)
    transition[:n_observed, :n_past_cells] = average[:, 1:]
    offset = np.zeros(window_size)
    offset[:n_observed] = average[:, 0]

    stable = _is_stable(transition)
    if stable:
        mean = np.linalg.solve(np.eye(window_size) - transition, offset)
    else:
        mean = np.tile(center, n_rows)

    # The noise is that within the regressions, plus the scatter of their predictions at the mean.
    deviations = (regressions.weights - average) @ np.append(1, mean[:n_past_cells])
    within = np.tensordot(frequencies, regressions.covariances, 1)
    row_noise_cov = within + deviations.T * frequencies @ deviations
    noise_cov = np.zeros((window_size, window_size))
    noise_cov[:n_observed, :n_observed] = row_noise_cov

    if stable:
        scale = np.tile(np.sqrt(row_noise_cov.diagonal()), n_rows)
        covariance = _stationary_covariance(transition, noise_cov, scale)
    else:
        between_rows = np.full((n_rows, n_rows), DIFFUSE_LEVEL_VARIANCE) + np.eye(n_rows)
        covariance = np.kron(between_rows, row_noise_cov)
    return LagModel(
        transition, offset, noise_cov, mean, covariance, np.empty((0, 0)), np.empty((0, 0))
    )


def _stationary_covariance(transition: Floats, noise_cov: Floats, scale: Floats) -> Floats:
    """Solve the Lyapunov equation in units of ``scale``, where it is better conditioned."""
    scaled_transition = transition / scale[:, None] * scale
    scaled_noise_cov = noise_cov / scale / scale[:, None]
    covariance = solve_discrete_lyapunov(scaled_transition, scaled_noise_cov, "bilinear")
    return (covariance + covariance.T) / 2 * scale * scale[:, None]


def fit_lag_model(packed: Packed, n_lags: int, controls: Floats) -> LagModel:
    """One plain autoregression, by least squares on the rows with their gaps interpolated."""
    scaling = Scaling.learn(packed.values)
    filled = interpolate(packed.with_values(scaling.standardise(packed.values)))
    steps = np.arange(len(packed))
    age = packed.age
    lagged = [filled[steps - np.minimum(age, lag)] for lag in range(1, n_lags + 1)]
    inputs = Scaling.learn(controls)
    regressors = np.column_stack([np.ones(len(packed)), inputs.standardise(controls), *lagged])
    gram = regressors.T @ regressors + RIDGE * np.eye(regressors.shape[1])
    weights = np.linalg.solve(gram, regressors.T @ filled).T

    residuals = filled - regressors @ weights.T
    rows_per_column = packed.observed.sum() / max(packed.observed.any(axis=0).sum(), 1)
    noise_cov = residuals.T @ residuals / max(rows_per_column, 1)
    noise_cov += NOISE_JITTER * np.eye(len(noise_cov))

    # Back to the data's own units.
    noise_cov *= np.outer(scaling.scale, scaling.scale)
    weights *= scaling.scale[:, None] / np.r_[1, inputs.scale, np.tile(scaling.scale, n_lags)]
    weights[:, 0] += (
        scaling.center - weights[:, 1:] @ np.r_[inputs.center, np.tile(scaling.center, n_lags)]
    )
    regression = GaussianRegressions(weights[None], noise_cov[None])
    return make_lag_model(regression, np.ones(1), scaling.center, inputs.center)


def initial_window(lag_model: LagModel) -> WindowDistribution:
    """A copy, for the filter to update in place."""
    return lag_model.initial_mean.copy(), lag_model.initial_cov.copy()


def lag_windows(
    lag_model: LagModel,
    packed: Packed,
    controls: Floats,
    *,
    filtered: bool,
    age: Integers | None = None,
    window: WindowDistribution | None = None,
) -> LagWindows:
    """Each step's window given the rows before it, and if ``filtered`` given its own row too.

    Rows that go on from earlier ones need their ``age``, and the ``window`` that those left, which
    is updated in place.
    """
    n_steps, n_observed = packed.values.shape
    window_size = len(lag_model.initial_mean)
    gap_steps = np.flatnonzero(np.isnan(packed.values)) // n_observed
    if window_size == n_observed and not filtered:  # there are no past rows to predict
        incomplete = np.unique(gap_steps) if len(gap_steps) else gap_steps
        covariances = np.zeros((len(incomplete), n_observed, n_observed))
        return LagWindows(packed.values, incomplete, covariances)
    if age is None:
        age = packed.age
    if window is None:
        window = initial_window(lag_model)
    incomplete = _incomplete_windows(gap_steps, age, window_size // n_observed)
    check_memory(
        32.0 * (n_steps + len(incomplete) * window_size) * window_size,
        f"{window_size:,} lagged cells at each of {n_steps:,} steps",
        "Lower n_lags.",
    )
    means = np.empty((n_steps, window_size))
    covariances = np.empty((len(incomplete), window_size, window_size))
    step_cost = window_size + window_size**2 * n_observed * len(incomplete) / n_steps
    for span in chunks("lags", n_steps, step_cost):
        within = slice(*np.searchsorted(incomplete, [span.start, span.stop]))
        filter_lags(
            as_tuple(lag_model),
            packed.values[span],
            controls[span],
            age[span],
            incomplete[within] - span.start,
            filtered,
            window,
            means[span],
            covariances[within],
        )
    return LagWindows(means, incomplete, covariances)


def _incomplete_windows(gap_steps: Integers, age: Integers, n_rows: int) -> Integers:
    """The steps whose last ``n_rows`` rows hold a gap, or go back before the sequence."""
    is_incomplete = np.append(age < n_rows - 1, np.zeros(n_rows, bool))
    if age[0] > 0:
        is_incomplete[:n_rows] = True  # the rows before may have had gaps
    for lag in range(n_rows):
        is_incomplete[gap_steps + lag] = True
    return np.flatnonzero(is_incomplete[: len(age)])


@kernel
def filter_lags(
    lag_model: LagModel,
    rows: Floats,
    controls: Floats,
    age: Integers,
    incomplete: Integers,
    filtered: bool,
    window: WindowDistribution,
    means: Floats,
    covariances: Floats,
) -> None:
    """Fill the ``means`` and ``covariances`` of `LagWindows`, and keep ``window`` up to date."""
    transition, offset, noise_cov, initial_mean, initial_cov, control, initial_control = lag_model
    mean, covariance = window
    n_observed = rows.shape[1]
    window_size = len(mean)
    cross_cov = np.empty((n_observed, window_size))  # of the new row with the previous window
    scratch = np.empty(window_size)
    slot = 0  # the next entry of ``incomplete`` and ``covariances``
    for t in range(len(rows)):
        if slot == len(incomplete) or incomplete[slot] != t:  # the window is known exactly
            for i in range(window_size - 1, -1, -1):
                means[t, i] = mean[i] = rows[t, i] if i < n_observed else mean[i - n_observed]
            if t == 0 or (slot and incomplete[slot - 1] == t - 1):
                for i in range(window_size):
                    for j in range(window_size):
                        covariance[i, j] = 0.0
            continue

        # Predict. Only the new row needs products: the rest of ``transition`` shifts the window.
        for cell in range(n_observed):
            scratch[cell] = offset[cell]
            for j in range(controls.shape[1]):
                scratch[cell] += control[cell, j] * controls[t, j]
            for j in range(window_size):
                scratch[cell] += transition[cell, j] * mean[j]
                cross_cov[cell, j] = 0.0
                for i in range(window_size):
                    cross_cov[cell, j] += transition[cell, i] * covariance[j, i]
        for i in range(window_size):
            if age[t]:
                means[t, i] = scratch[i] if i < n_observed else mean[i - n_observed]
            else:
                means[t, i] = initial_mean[i]
                for j in range(controls.shape[1]):
                    means[t, i] += initial_control[i, j] * controls[t, j]
            for j in range(i + 1):
                if i < n_observed:
                    entry = noise_cov[i, j]
                    for k in range(window_size):
                        entry += cross_cov[i, k] * transition[j, k]
                elif j < n_observed:
                    entry = cross_cov[j, i - n_observed]
                else:
                    entry = covariance[i - n_observed, j - n_observed]
                if age[t] == 0:
                    entry = initial_cov[i, j]
                covariances[slot, i, j] = covariances[slot, j, i] = entry
        _copy_window(means[t], covariances[slot], mean, covariance)

        # Update on one observed cell after another.
        for cell in range(n_observed):
            if not np.isnan(rows[t, cell]):
                variance = max(covariance[cell, cell], MIN_VARIANCE)
                innovation = rows[t, cell] - mean[cell]
                for i in range(window_size):
                    scratch[i] = covariance[cell, i]
                for i in range(window_size):
                    if i == cell:
                        mean[i] = rows[t, cell]
                    else:
                        mean[i] += scratch[i] / variance * innovation
                    for j in range(window_size):
                        updated = covariance[i, j] - scratch[i] / variance * scratch[j]
                        covariance[i, j] = 0.0 if i == cell or j == cell else updated
        if filtered:
            _copy_window(mean, covariance, means[t], covariances[slot])
        slot += 1


@inplace_kernel
def _copy_window(mean: Floats, covariance: Floats, out_mean: Floats, out_cov: Floats) -> None:
    for i in range(len(mean)):
        out_mean[i] = mean[i]
        for j in range(len(mean)):
            out_cov[i, j] = covariance[i, j]
