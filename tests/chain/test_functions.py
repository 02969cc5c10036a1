import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import chain
from skstate._runtime import progress
from skstate.chain._trellis import Trellis

from .oracle import Paths, random_chain


@pytest.mark.parametrize("sharpness", [1, 2000])
@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize(
    ("n_states", "n_steps"), [(1, 3), (2, 9), (3, 7), (4, 5), (5, 5), (8, 4), (9, 4), (37, 3)]
)
@pytest.mark.parametrize("pace", [progress.PACE, 1])
def test_equal_to_enumeration(n_states, n_steps, zeros, sharpness, pace, monkeypatch):
    monkeypatch.setattr(progress, "PACE", pace)
    model = random_chain(n_states, zeros=zeros)
    log_likelihoods = sharpness * np.random.default_rng(1).normal(size=(n_steps, n_states))
    log_likelihoods[1] = 0
    paths = Paths(*model, log_likelihoods)
    smoothed = chain.smooth_states(*model, log_likelihoods)
    assert_allclose(smoothed.proba, paths.probabilities, atol=1e-10)
    assert smoothed.log_likelihood == pytest.approx(paths.total, abs=1e-10)
    filtered = [Paths(*model, log_likelihoods[: t + 1]).probabilities[-1] for t in range(n_steps)]
    assert_allclose(chain.filter_states(*model, log_likelihoods).proba, filtered, atol=1e-10)
    assert_array_equal(chain.viterbi(*model, log_likelihoods), paths.best)
    transition_counts = np.zeros((n_states, n_states))
    np.add.at(transition_counts, (paths.paths[:, :-1], paths.paths[:, 1:]), paths.weights[:, None])
    many = Trellis(
        *model, log_likelihoods, np.tile(np.arange(n_steps), 200), np.arange(201) * n_steps
    )
    assert_allclose(
        many.run("transition_counts").transition_counts / 200, transition_counts, atol=1e-10
    )


def test_posterior_paths_have_the_enumerated_distribution():
    model = random_chain(3, zeros=True)
    log_likelihoods = np.random.default_rng(0).normal(size=(4, 3))
    draws = chain.sample_posterior(*model, log_likelihoods, 40_000, random_state=0)
    frequencies = np.bincount(np.ravel_multi_index(draws.T, [3] * 4), minlength=81) / 40_000
    assert_allclose(frequencies, Paths(*model, log_likelihoods).weights, atol=0.008)


def test_stationary_distribution_and_durations_equal_those_of_a_sample():
    start, transition = random_chain(3)
    path = chain.sample_states(start, transition, 200_000, random_state=0)
    assert_allclose(chain.stationary_law(transition), np.bincount(path) / len(path), atol=0.005)
    visits = np.bincount(path[np.diff(path, prepend=-1) != 0])
    assert_allclose(chain.expected_durations(transition), np.bincount(path) / visits, rtol=0.02)
    assert_allclose(chain.stationary_law([[0, 1], [1, 0]], [1, 0]), 0.5)
    assert_array_equal(chain.expected_durations([[0.5, 0.5], [0, 1]]), [2, np.inf])


@pytest.mark.parametrize(
    "function", [chain.filter_states, chain.smooth_states, chain.viterbi, chain.sample_posterior]
)
def test_bad_input_is_named(function):
    log_likelihoods = np.zeros((5, 2))
    log_likelihoods[2, 0] = -np.inf
    with pytest.raises(ValueError, match="row 2 of log_likelihoods"):
        function([1, 0], np.eye(2), log_likelihoods)
    with pytest.raises(ValueError, match="transition must be non-negative and sum to 1"):
        function([1, 0], np.ones((2, 2)), log_likelihoods)
    with pytest.raises(ValueError, match="row of zeros"):
        function([1, 0], np.eye(2), log_likelihoods * np.nan)


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("n_states", [2, 5, 9])
def test_a_long_chain_is_rescaled_without_loss(n_states, zeros):
    start, transition = random_chain(n_states, zeros=zeros)
    rng = np.random.default_rng(0)
    log_likelihoods = 20 * rng.normal(size=(3000, n_states))
    with np.errstate(divide="ignore"):
        log_transition = np.log(transition)
        log_alpha = [np.log(start) + log_likelihoods[0]]
    log_beta = [np.zeros(n_states)]
    for row, later in zip(log_likelihoods[1:], log_likelihoods[:0:-1], strict=True):
        log_alpha.append(np.logaddexp.reduce(log_alpha[-1][:, None] + log_transition) + row)
        log_beta.append(np.logaddexp.reduce(log_transition + later + log_beta[-1], axis=1))
    total = np.logaddexp.reduce(log_alpha[-1])
    smoothed = chain.smooth_states(start, transition, log_likelihoods)
    assert smoothed.log_likelihood == pytest.approx(total, rel=1e-12)
    assert_allclose(smoothed.proba, np.exp(np.add(log_alpha, log_beta[::-1]) - total), atol=1e-8)
