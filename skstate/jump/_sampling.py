"""Ancestral sampling of a switching model, and backward sampling of its posterior."""

import numpy as np

from .._runtime.compilation import kernel
from .._stats.gaussian_regressions import RegressionRows
from .._typing import Floats, Integers
from ..chain._sampling import sample_categorical
from ._parameters import SwitchingParameters
from ._regimes import ChainArrays, RegimeChain, RegimePosterior, branches_along
from ._states import FIRST_STEP, LATER_STEP, StateEquation, StateInputs


def simulate(
    model: SwitchingParameters, covariates: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Integers]:
    """The observations, states and regimes of a sequence, a step for each row of covariates."""
    n_steps = len(covariates)
    n_observed = model.dimensions.n_observed
    n_known = model.dimensions.n_known
    regressions = model.observation_regressions
    lag_model = model.lag_model
    age = np.arange(n_steps)
    chain = model.chain_at(covariates)
    regimes = np.empty(n_steps, np.int64)
    countdown = 0
    for span in chain.chunks("regimes", n_steps, chain.sojourn.size):
        countdown = _sample_regimes(
            chain.arrays(span), span.start, span.stop, countdown, rng, regimes
        )
    branches = branches_along(chain, regimes, age)

    contexts = np.ones((n_steps, model.dimensions.context_size))
    first_window = rng.multivariate_normal(
        lag_model.initial_mean, lag_model.initial_cov, check_valid="ignore"
    )
    contexts[:, 1:n_known] = covariates[:, : n_known - 1]
    first_window += lag_model.initial_control @ contexts[0, 1:n_known]
    contexts[0, n_known:-n_observed] = first_window[n_observed:]
    noise_sqrt = np.linalg.cholesky(regressions.covariances)[branches]
    white_noise = rng.standard_normal((n_steps, n_observed))
    if model.freedom is not None:
        freedom = model.freedom[branches, None]
        white_noise /= np.sqrt(rng.chisquare(freedom) / freedom)
    contexts[:, -n_observed:] = np.einsum("tab,tb->ta", noise_sqrt, white_noise)
    _run_autoregression(regressions.weights, branches, n_known, contexts)

    equation = model.state_equation()
    inputs = model.state_inputs(
        equation, RegressionRows.from_rows(contexts, model.context_center), age
    )
    states = _sample_states(equation, inputs, branches, age, rng) + model.state_origin
    return contexts[:, -n_observed:].copy(), states, regimes


def sample_posterior(
    model: SwitchingParameters,
    chain: RegimeChain,
    contexts: RegressionRows,
    filtered: RegimePosterior,
    age: Integers,
    n_draws: int,
    rng: np.random.Generator,
) -> Floats:
    """States given all the rows, of shape (n_steps, n_draws, n_hidden), along sampled regimes."""
    paths = _sample_paths(chain, filtered, age, n_draws, rng)
    equation = model.state_equation()
    inputs = model.state_inputs(equation, contexts, age)
    draws = [
        _sample_states(equation, inputs, branches_along(chain, path, age), age, rng)
        for path in paths.T
    ]
    return np.stack(draws, axis=1) + model.state_origin


@kernel
def _sample_regimes(
    chain: ChainArrays,
    first: int,
    stop: int,
    countdown: int,
    rng: np.random.Generator,
    path: Integers,
) -> int:
    """Fill those steps of a path from the prior, and give the countdown from which to go on."""
    start, transitions, sojourn, _ = chain
    for t in range(first, stop):
        if countdown:
            path[t] = path[t - 1]
            countdown -= 1
        else:
            transition = transitions[min(t - first, len(transitions) - 1)]
            path[t] = sample_categorical(np.log(transition[path[t - 1]] if t else start), rng)
            countdown = sample_categorical(np.log(sojourn[path[t]]), rng)
    return countdown


def _sample_paths(
    chain: RegimeChain,
    filtered: RegimePosterior,
    age: Integers,
    n_draws: int,
    rng: np.random.Generator,
) -> Integers:
    """From the posterior, of shape (n_steps, n_draws)."""
    paths = np.empty((len(age), n_draws), np.int64)
    latest = np.zeros((n_draws, 2), np.int64)
    spans = [slice(0, len(age))]
    if chain.varying is not None:
        spans = list(chain.chunks("regimes", len(age), chain.transition.size, backward=True))
    for span in spans:
        later = chain.arrays(slice(span.start + 1, span.stop + 1))
        _sample_backward(later, filtered, age, span.start, span.stop, latest, rng, paths)
    return paths


@kernel
def _sample_backward(
    chain: ChainArrays,
    filtered: RegimePosterior,
    age: Integers,
    first: int,
    stop: int,
    latest: Integers,
    rng: np.random.Generator,
    paths: Integers,
) -> None:
    """Fill those steps of ``paths``, each given the next, by the transitions out of them.

    ``latest`` carries each draw's regime and countdown from one call to the next.
    """
    _, transitions, sojourn, branch_index = chain
    probabilities, likelihoods, _ = filtered
    n_steps = len(age)
    n_regimes, max_sojourn = sojourn.shape
    # The next step came by a renewal from one of the regimes, or lastly by counting down.
    weights = np.empty(n_regimes + 1)
    for draw in range(len(latest)):
        regime = latest[draw, 0]
        countdown = latest[draw, 1]
        for t in range(stop - 1, first - 1, -1):
            if t + 1 == n_steps or age[t + 1] == 0:
                pair = sample_categorical(np.log(probabilities[t].ravel()), rng)
                regime, countdown = divmod(pair, max_sojourn)
            else:
                transition = transitions[min(t - first, len(transitions) - 1)]
                for i in range(n_regimes):
                    predicted = probabilities[t, i, 0] * transition[i, regime]
                    likelihood = likelihoods[t + 1, branch_index[i, regime]]
                    weights[i] = predicted * likelihood * sojourn[regime, countdown]
                if countdown + 1 < max_sojourn:
                    likelihood = likelihoods[t + 1, branch_index[regime, regime]]
                    weights[n_regimes] = probabilities[t, regime, countdown + 1] * likelihood
                else:
                    weights[n_regimes] = 0.0
                choice = sample_categorical(np.log(weights), rng)
                if choice < n_regimes:
                    regime = choice
                    countdown = 0
                else:
                    countdown += 1
            paths[t, draw] = regime
        latest[draw, 0] = regime
        latest[draw, 1] = countdown


@kernel
def _run_autoregression(
    weights: Floats, branches: Integers, n_known: int, contexts: Floats
) -> None:
    """Complete ``contexts``, which enter with the first step's lags and each row's noise."""
    n_observed, n_regressors = weights.shape[1:]
    for t in range(len(contexts)):
        if t:  # the previous step's own row becomes the latest lag, and the others move back
            for i in range(n_known, n_regressors):
                source = i - n_observed if i >= n_known + n_observed else n_regressors + i - n_known
                contexts[t, i] = contexts[t - 1, source]
        for i in range(n_observed):
            for j in range(n_regressors):
                contexts[t, n_regressors + i] += weights[branches[t], i, j] * contexts[t, j]


def _sample_states(
    equation: StateEquation,
    inputs: StateInputs,
    branches: Integers,
    age: Integers,
    rng: np.random.Generator,
) -> Floats:
    """The states along one path of branches, of shape (n_steps, n_hidden)."""
    kinds = np.where(age == 0, FIRST_STEP, LATER_STEP)
    context_weights = equation.context_weights[branches, kinds]
    states = np.einsum("tab,tb->ta", context_weights, np.nan_to_num(inputs.contexts))
    noise_cov = equation.noise_cov[branches, kinds]

    incomplete = np.flatnonzero(inputs.incomplete_index >= 0)
    slots = inputs.incomplete_index[incomplete]
    states[incomplete] = inputs.means[slots, branches[incomplete]]
    noise_cov[incomplete] += inputs.covariances[slots, branches[incomplete]]

    variances, axes = np.linalg.eigh(noise_cov)  # it may be singular, so not Cholesky
    noise = np.sqrt(variances.clip(0)) * rng.standard_normal(states.shape)
    states += np.einsum("tab,tb->ta", axes, noise)
    _add_previous_states(equation.transition, branches, age, states)
    return states


@kernel
def _add_previous_states(
    transition: Floats, branches: Integers, age: Integers, states: Floats
) -> None:
    """Complete ``states``, which enter with each step's input and noise."""
    for t in range(len(age)):
        if age[t]:
            for i in range(states.shape[1]):
                for j in range(states.shape[1]):
                    states[t, i] += transition[branches[t], i, j] * states[t - 1, j]
