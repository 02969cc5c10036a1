"""Starting points for EM: impute every unknown cell, and take one M step on the result.

Missing observations are interpolated. A hidden variable is imputed from what there is of it:

- if some of its values are labelled, by a regression on the observations;
- if none is but the observation matrix is given, by inverting the observability matrix;
- otherwise by subspace identification, from how the past predicts the future.

A model given whole in the pair form needs none of these, since its own smoother imputes.
"""

import numpy as np

from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Floats
from ._dimensions import STRUCTURES
from ._filter import make_output
from ._inference import run_smoother
from ._learning import KalmanEM
from ._parameters import KalmanParameters
from ._specification import Specification
from ._system import Steps, System, make_steps

#: An imputed cell's error is given this fraction of the variance of the cell's change in a step,
IMPUTATION_VARIANCE_FRACTION = 0.25
#: plus this much in standard units, so that it is never zero.
MIN_IMPUTATION_VARIANCE = 1e-9
#: The noise that a random start adds to the imputed cells, in standard deviations of each.
RANDOM_START_NOISE = 0.3
#: The subspace start looks this many steps each way, or fewer so as to have at most so many columns
#: on each side, and so many steps of data for each column.
MAX_WINDOW_STEPS = 10
MAX_WINDOW_COLUMNS = 60
MIN_STEPS_PER_COLUMN = 10
#: The ridge of the regression of the future on the past, for each step, in standard units.
SUBSPACE_RIDGE = 1e-3
#: A binomial filter, which damps the observations' noise before they are inverted.
SMOOTHING_WEIGHTS = (0.25, 0.5, 0.25)


def initialise_em(
    specification: Specification,
    pairs: Packed,
    controls: Floats,
    alpha: float,
    n_init: int,
    rng: np.random.Generator,
) -> tuple[KalmanEM, list[KalmanParameters]]:
    """The problem and its starting points, of which only the first does not depend on ``rng``."""
    dimensions = specification.dimensions
    system = specification.given_parameters().to_system()
    steps = make_steps(system, pairs.values, controls, pairs.age)
    if dimensions.pair_form and specification.is_fully_given:
        imputed = _impute_by_smoothing(system, steps)
    else:
        imputed = _impute(specification, pairs, None)
    n_bins = max(system.horizon, 2)
    em = KalmanEM.from_data(dimensions, specification.free, pairs, controls, imputed, alpha, n_bins)

    starts = [_fit_imputed(specification, em, imputed, keep_given=True)]
    if not pairs.observed.all():  # with nothing unknown, every start would be the same
        for _ in range(n_init - 1):
            imputed = _impute(specification, pairs, rng)
            starts.append(_fit_imputed(specification, em, imputed, keep_given=False))
    return em, starts


def _fit_imputed(
    specification: Specification, em: KalmanEM, imputed: Floats, keep_given: bool
) -> KalmanParameters:
    """One M step on imputed pairs. With ``keep_given``, given values stay even where free."""
    dimensions = specification.dimensions
    given = specification.given_parameters()
    if keep_given and specification.is_fully_given:
        return given
    known = em.pairs.observed
    kept = set(specification.given) if keep_given else set()
    all_labelled = known[:, : dimensions.n_hidden].any(axis=0).all()
    if not dimensions.pair_form and not all_labelled:
        # A state made from past rows would be predicted without error, and EM never leaves that.
        kept |= set(STRUCTURES["classic"])
    free = {
        name: np.zeros_like(mask) if name in kept else mask
        for name, mask in specification.free.items()
    }

    # The M step weighs the errors by the covariances before it, which start in standard units.
    covariances = {}
    for targets, _, name in dimensions.equations:
        if free[name].any():
            standard = np.diag(em.scale[targets] ** 2)
            covariances[name] = np.where(free[name], standard, given.values[name])

    floor = MIN_IMPUTATION_VARIANCE * Scaling.learn(imputed).scale ** 2
    variances = np.where(known, 0.0, IMPUTATION_VARIANCE_FRACTION * em.change_variance + floor)
    return em.with_free(free).m_step_from_imputed(
        imputed, variances, given.with_values(covariances)
    )


def _impute_by_smoothing(system: System, steps: Steps) -> Floats:
    """Draw each cell from its smoothed marginal, with a seed that is always the same."""
    output = make_output(len(steps.age), system.pair_dim, "diagonal")
    run_smoother(system, steps, output)
    noise = np.random.default_rng(0).standard_normal(output.mean.shape)
    return output.mean + np.sqrt(output.covariance[:, 0]) * noise


def _impute(specification: Specification, pairs: Packed, rng: np.random.Generator | None) -> Floats:
    """The pairs with every unknown cell filled, and perturbed if there is an ``rng``."""
    n_hidden = specification.dimensions.n_hidden
    scaling = Scaling.learn(pairs.values)
    standardised = pairs.with_values(scaling.standardise(pairs.values))
    filled = interpolate(standardised)
    observations = pairs.with_values(filled[:, n_hidden:])

    labelled = pairs.observed[:, :n_hidden]
    latent = np.flatnonzero(~labelled.any(axis=0))
    partly_labelled = np.flatnonzero(labelled.any(axis=0) & ~labelled.all(axis=0))
    for cell in partly_labelled:
        labels = standardised.with_values(standardised.values[:, [cell]])
        filled[:, cell] = _impute_by_regression(labels, observations)
    observation_is_given = "observation" in specification.given
    if len(latent) and not observation_is_given:
        filled[:, latent] = _subspace_states(observations, len(latent), rng)

    imputed = np.where(pairs.observed, pairs.values, scaling.restore(filled))
    if len(latent) and observation_is_given:
        observations = pairs.with_values(imputed[:, n_hidden:])  # in the caller's units
        states = _least_squares_states(specification.given_parameters(), observations)
        imputed[:, latent] = states[:, latent]
    if rng is not None:
        noise = RANDOM_START_NOISE * rng.standard_normal(imputed.shape) * imputed.std(axis=0)
        imputed += np.where(pairs.observed, 0.0, noise)
    return imputed


def _stack_shifts(packed: Packed, shifts: range) -> Floats:
    """The rows at those distances side by side; the ends of a sequence repeat."""
    steps = np.arange(len(packed))
    min_shift = -packed.age
    max_shift = packed.remaining
    shifted = [packed.values[steps + np.clip(shift, min_shift, max_shift)] for shift in shifts]
    return np.hstack(shifted)


def _impute_by_regression(labels: Packed, observations: Packed) -> Floats:
    """A ridge regression on the observations, joined to the labels by its interpolated residual."""
    known = labels.observed[:, 0]
    design = np.column_stack([observations.values, np.ones(len(labels))])
    gram = design[known].T @ design[known] + np.eye(design.shape[1])
    fitted = design @ np.linalg.solve(gram, design[known].T @ labels.values[known])
    residuals = interpolate(labels.with_values(labels.values - fitted))
    return (fitted + residuals)[:, 0]


def _subspace_states(
    observations: Packed, n_hidden: int, rng: np.random.Generator | None
) -> Floats:
    """The leading principal components of the future as the past predicts it, standardised.

    With an ``rng``, they are random combinations of about twice as many components.
    """
    n_observed = observations.values.shape[1]
    min_window = -(-n_hidden // n_observed) + 1
    affordable_window = min(
        MAX_WINDOW_STEPS,
        MAX_WINDOW_COLUMNS // n_observed,
        len(observations) // (MIN_STEPS_PER_COLUMN * n_observed),
    )
    window = max(min_window, affordable_window)
    past = _stack_shifts(observations, range(-window, 1))
    future = _stack_shifts(observations, range(window))
    gram = past.T @ past
    ridge = SUBSPACE_RIDGE * len(past) * np.eye(len(gram))
    weights = np.linalg.solve(gram + ridge, past.T @ future)

    _, eigenvectors = np.linalg.eigh(weights.T @ gram @ weights)
    components = eigenvectors[:, ::-1]
    if rng is None:
        components = components[:, :n_hidden]
    else:
        components = components[:, : 2 * n_hidden + 1]
        components = components @ rng.standard_normal((components.shape[1], n_hidden))
    largest_entries = components[np.abs(components).argmax(axis=0), np.arange(n_hidden)]
    components *= np.where(largest_entries < 0, -1, 1)
    states = past @ (weights @ components)
    return Scaling.learn(states).standardise(states)


def _least_squares_states(given: KalmanParameters, observations: Packed) -> Floats:
    """States in the caller's own coordinates, from the given matrices and the next few rows."""
    n_hidden = given.dimensions.n_hidden
    observation = given.stack("observation").mean(axis=0)
    transition = given.stack("transition").mean(axis=0)
    offset = given.stack("observation_offset").mean(axis=0)
    scale = Scaling.learn(observations.values).scale
    neighbours = _stack_shifts(observations, range(-1, 2)).reshape(len(observations), 3, -1)
    smoothed = np.array(SMOOTHING_WEIGHTS) @ neighbours
    signal = observations.with_values((smoothed - offset) / scale)

    # The observability matrix, with only as many blocks as it takes to reach full rank.
    blocks = [observation / scale[:, None]]
    while len(blocks) < n_hidden and np.linalg.matrix_rank(np.vstack(blocks)) < n_hidden:
        blocks.append(blocks[-1] @ transition)
    states = _stack_shifts(signal, range(len(blocks))) @ np.linalg.pinv(np.vstack(blocks)).T

    unobservable = states.std(axis=0) == 0
    if unobservable.any() and np.ptp(signal.values) > 0:
        centered = signal.with_values(signal.values - signal.values.mean(axis=0))
        states[:, unobservable] += _subspace_states(centered, n_hidden, None)[:, unobservable]
    return states
