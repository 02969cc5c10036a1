import numpy as np
import pytest

from skstate import PairwiseKalman
from skstate.kalman import asymptotic_error, hidden_is_markov, project, stationary_reversible

from .oracle import DensePairs, random_params

THETA = (0.325, 0.25, 0.925, 0.025)
ORDER = ["classic", "correlated_noise", "independent_noise", "pairwise"]


def test_tables_1_and_2_of_gorynin_et_al():
    models = [project(THETA, structure) for structure in ORDER]
    printed = [[0.020, 0.081], [0.925, 0.081], [-0.009, 0.025], [0.925, 0.025]]
    np.testing.assert_allclose(np.array(models)[:, 2:], printed, atol=6e-4)
    table = [
        [asymptotic_error(true, project(true, row), n_steps=100) for true in models]
        for row in ORDER
    ]
    printed = [
        [0.931, 0.984, 0.939, 0.998],
        [0.931, 0.721, 0.940, 0.489],
        [0.931, 0.984, 0.937, 0.958],
        [0.931, 0.721, 0.937, 0.020],
    ]
    np.testing.assert_allclose(table, printed, atol=6e-4)


def test_the_stationary_model_has_its_correlations():
    params = stationary_reversible(*THETA) | {"n_components": 1, "offset": np.zeros(2)}
    a, b, c, d = THETA
    expected = [[1, b, a, d], [b, 1, d, c], [a, d, 1, b], [d, c, b, 1]]
    np.testing.assert_allclose(DensePairs(params, 6).covariance[-4:, -4:], expected, atol=1e-12)
    with pytest.raises(ValueError, match="No process has"):
        stationary_reversible(0.9, 0.9, -0.9, 0)


def test_the_asymptotic_error_equals_simulation_in_any_dimension():
    true = PairwiseKalman.from_params(**random_params(0, m=2, q=3, n_lags=2))
    assumed = PairwiseKalman.from_params(**random_params(1, m=2, q=3))
    X, y = true.sample(400_000, random_state=0)
    for model in (true, assumed):
        measured = np.mean(np.sum((model.predict(X) - y) ** 2, axis=1))
        assert asymptotic_error(true, model) == pytest.approx(measured, rel=0.01)
        assert asymptotic_error(true, model, n_steps=300) == pytest.approx(
            asymptotic_error(true, model)
        )


def test_an_unstable_model_has_no_asymptotic_error():
    params = random_params(0, m=1, q=1) | {"transition": 1.1 * np.eye(2)}
    with pytest.raises(ValueError, match="unstable"):
        asymptotic_error(PairwiseKalman.from_params(**params), THETA)


def markov_by_precision(params):
    """A Gaussian process is Markov when its precision is block tridiagonal."""
    oracle = DensePairs(params, 7)
    m = params["n_components"]
    hidden = np.flatnonzero(np.arange(7 * oracle.d) % oracle.d < m)
    precision = np.linalg.inv(oracle.covariance[np.ix_(hidden, hidden)])
    apart = np.abs(np.subtract.outer(hidden // oracle.d, hidden // oracle.d)) > 1
    return np.abs(precision[apart]).max() < 1e-9


def test_each_way_for_the_hidden_process_to_be_markov_or_not():
    general = random_params(0, m=2, q=1)
    unfed = random_params(0, m=2, q=1)
    unfed["transition"][:2, 2:] = 0
    # The observation is the state plus fresh noise, and feeds back.
    forgetful = {"n_components": 1, "offset": np.zeros(2), "initial_mean": np.zeros(2)}
    forgetful |= {
        "transition": np.array([[0.5, 0.3]] * 2),
        "noise_cov": np.array([[1.0, 1], [1, 2]]),
    }
    forgetful["initial_cov"] = forgetful["noise_cov"]
    # A second observation remembers the earlier state but does not feed back: neither condition.
    mixed = {"n_components": 1, "offset": np.zeros(3), "initial_mean": np.zeros(3)}
    mixed["transition"] = np.array([[0.5, 0.3, 0], [0.5, 0.3, 0], [1, 0, 0]])
    mixed["noise_cov"] = mixed["initial_cov"] = np.array([[1.0, 1, 0], [1, 2, 0], [0, 0, 1]])
    for params, expected in [
        (general, (False, False, False)),
        (unfed, (True, True, False)),
        (forgetful, (True, False, True)),
        (mixed, (True, False, False)),
    ]:
        assert hidden_is_markov(PairwiseKalman.from_params(**params)) == expected
        assert markov_by_precision(params) == expected[0]


def test_a_reversible_model_is_markov_when_d_is_ab():
    assert [bool(hidden_is_markov(project(THETA, s))) for s in ORDER] == [True, True, False, False]
