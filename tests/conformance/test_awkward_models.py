import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman

from ..estimators import IMPUTERS, LEARNERS, fit
from .conftest import TABLE, X

RNG = np.random.default_rng(0)
LEVELS = np.repeat([0.0, 10, 20], 40)[:, None] + 0.01 * RNG.normal(size=(120, 1))
SWITCHING = {"hmm": DiscreteHMM, "jump": JumpFilter}
switching = pytest.mark.parametrize("kind", SWITCHING)


def known(kind, start, transition, means, variances, **options):
    names = ("means", "covariances") if kind == "hmm" else ("observation_offset", "observation_cov")
    emission = dict(zip(names, (means, variances), strict=True))
    return SWITCHING[kind].from_params(start=start, transition=transition, **emission, **options)


@switching
def test_zeros_in_a_transition_with_sharp_emissions(kind):
    forward = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    model = known(kind, [1, 0, 0], forward, [0, 10, 20], [1e-4] * 3, fixed=None)
    # Only DiscreteHMM falls back on logarithms, and so keeps the states that these rows rule out.
    with pytest.warns(UserWarning, match="was dropped") if kind == "jump" else nullcontext():
        proba = model.smooth(LEVELS[::-1]).proba
    assert_allclose(proba.sum(axis=1), 1)
    assert_array_equal([proba[0, 1], proba[0, 2], proba[1, 2]], 0)
    assert_array_equal(fit(model, LEVELS).transition_ > 0, forward > 0)


@pytest.mark.parametrize(
    "model",
    [
        DiscreteHMM.from_params(start=[1, 0], transition=np.eye(2), emission=np.eye(2)),
        PairwiseKalman.from_state_space(
            transition=1,
            observation=1,
            transition_cov=0,
            observation_cov=0,
            initial_mean=0,
            initial_cov=1,
        ),
    ],
    ids=["hmm", "kalman"],
)
def test_impossible_data(model):
    rows = np.array([[0.0], [np.nan], [0], [1], [0]])
    assert model.score(rows) == model.score_samples(rows)[3] == -np.inf
    for method in (
        model.filter,
        model.smooth,
        model.predict,
        model.transform,
        model.sample_posterior,
    ):
        with pytest.raises(ValueError, match="row 3 a probability of zero"):
            method(rows)


@switching
def test_more_states_than_values_and_a_state_never_left(kind):
    rows = np.tile([[0.5], [1.5]], (40, 1))
    with pytest.warns(UserWarning, match="only 2 distinct rows"):
        model = fit(SWITCHING[kind](4, n_init=2, random_state=0), rows)
    assert np.isfinite(model.score(rows))
    with pytest.warns(UserWarning, match="is never left"):
        model = SWITCHING[kind](3, random_state=0).fit(LEVELS)
    assert np.isfinite(model.score(LEVELS[::-1]))


@switching
def test_two_seeds_give_the_states_in_the_same_order(kind):
    rows = np.tile(LEVELS, (3, 1)) + RNG.normal(size=(360, 1))
    for seed in (0, 1):
        path = SWITCHING[kind](3, random_state=seed).fit(rows).decode(rows)
        assert_array_equal(path, np.tile(np.repeat([0, 1, 2], 40), 3))


@pytest.mark.parametrize("labels", [[1, 2, 4], [10, 500, 7], ["low", "mid", "high"]])
def test_symbols_and_states_keep_the_callers_labels(labels):
    own = np.array(labels)[np.tile(np.repeat([0, 1, 2], 40), 2)]
    model = DiscreteHMM().fit(own[:, None], own)
    assert_array_equal(model.predict(own[:, None]), own)
    assert np.isfinite(model.score(np.array([labels[0], 2 * labels[1] * 9])[:, None]))
    rows = np.tile(LEVELS, (2, 1))
    assert_array_equal(JumpFilter().fit(rows, regimes=own).predict_regime(rows), own)


@pytest.mark.parametrize("name", LEARNERS)
def test_reaching_max_iter(make):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        model = make(max_iter=2, tol=0).fit(X)
    assert caught[0].filename == __file__
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert (np.diff(model.history_) >= 0).all()


def singular(name):
    if name in IMPUTERS:
        return fit(IMPUTERS[name](observation_noise=1e-8 * np.ones((3, 3))), X), X
    if name == "jump":
        state = {
            "state_transition": np.eye(2),
            "state_cov": np.ones((2, 2)),
            "initial_mean": [0, 0],
            "initial_cov": 1e15 * np.eye(2),
        }
        return known("jump", [0.5, 0.5], np.full((2, 2), 0.5), [0, 1], [1e-8, 1], **state), X[:, :1]
    motion = {
        "transition": [[1, 1], [0, 1]],
        "observation": [[1, 0]],
        "transition_cov": np.ones((2, 2)),
    }
    return PairwiseKalman.from_state_space(
        **motion, observation_cov=1e-8, initial_mean=[0, 0], initial_cov=1e15 * np.eye(2)
    ), X[:, :1]


@pytest.mark.parametrize("name", ["kalman", "jump", *IMPUTERS])
def test_singular_noise_and_a_vague_prior(name):
    model, rows = singular(name)
    for method in (model.filter, model.smooth):
        covariance = method(rows, return_covariance=True).covariance
        values = np.linalg.eigvalsh(covariance)
        assert_array_equal(covariance, covariance.transpose(0, 2, 1))
        assert (values[:, 0] >= -1e-9 * values[:, -1] - 1e-15).all()


def assert_refused_before_allocating(error, message, call, *arguments):
    tracemalloc.start()
    try:
        with pytest.raises(error, match=message):
            call(*arguments)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_a_request_that_cannot_fit_in_memory(model):
    assert_refused_before_allocating(
        MemoryError, "GiB.*Lower n_steps", model.forecast, TABLE, 10**13
    )
    assert_refused_before_allocating(MemoryError, "GiB.*Lower n_steps", model.sample, 10**13)
    assert_refused_before_allocating(
        MemoryError, "GiB.*Lower n_draws", model.sample_posterior, TABLE, 10**12
    )


def test_too_many_columns(make):
    assert_refused_before_allocating(
        ValueError, "columns is 1,001, but at most 1,000", make().fit, np.ones((3, 1001))
    )


@pytest.mark.parametrize(
    ("make", "parameter"),
    [
        *((each, "n_init") for each in LEARNERS.values()),
        (PairwiseKalman, "n_components"),
        (PairwiseKalman, "n_lags"),
        (DiscreteHMM, "n_components"),
        *((JumpFilter, each) for each in ("n_regimes", "n_lags", "max_sojourn")),
        (KalmanImputer, "lags"),
        (AnalogHMMImputer, "n_lags"),
    ],
)
def test_a_size_past_its_limit(make, parameter):
    assert_refused_before_allocating(ValueError, parameter, make(**{parameter: 10**9}).fit, X)
