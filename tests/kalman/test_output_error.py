"""Fits that serve the filter, and filters that must not run away."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

from skstate import JumpFilter, PairwiseKalman

from ..data import gappy, rmse


def plant(n_steps=2400, seed=0):
    """A slow quality that follows two inputs late, and also a disturbance that no sensor sees."""
    rng = np.random.default_rng(seed)
    inputs = lfilter([0.3], [1, -0.95], rng.normal(size=(n_steps, 3)), axis=0)
    drive = np.roll(inputs[:, 0], 4) + np.tanh(inputs[:, 1]) + 0.5 * inputs[:, 2]
    quality = lfilter([0.01], np.poly([0.9, 0.9]), drive)
    return inputs[:, :2] + 0.5 * rng.normal(size=(n_steps, 2)), quality


def test_it_beats_the_likelihood_where_the_model_is_wrong():
    X, y = plant()
    scores = {}
    for criterion in ("likelihood", "filter"):
        model = PairwiseKalman(n_lags=3, criterion=criterion).fit(X[:1600], y[:1600])
        scores[criterion] = model.score(X[1600:], y[1600:])
    assert scores["filter"] > scores["likelihood"] + 0.05
    lower, upper = model.predict_interval(X)
    assert 0.83 < np.mean((lower < y) & (y < upper)) < 0.97
    assert model.params_.keys() == PairwiseKalman().fit(X, y).params_.keys()


def test_no_nearby_recursion_has_a_smaller_error():
    world = PairwiseKalman.from_state_space(
        transition=[[0.9, 0.5], [-0.1, 0.8]],
        observation=[[1, 0]],
        transition_cov=0.2 * np.eye(2),
        observation_cov=1,
        initial_mean=[0, 0],
        initial_cov=np.eye(2),
    )
    X, y = world.sample(400, random_state=0)
    estimates = PairwiseKalman(criterion="filter", alpha=1e-9).fit(X, y).predict(X)
    unit = np.sqrt(np.mean((estimates - y) ** 2, axis=0))

    def errors(vector):
        weights = vector.reshape(2, 5)
        found = [estimates[0]]
        for t in range(1, 400):
            found.append(weights @ np.r_[found[-1], X[t], X[t - 1], 1])
        return ((found - y) / unit).ravel()

    design = np.column_stack([estimates[:-1], X[1:], X[:-1], np.ones(399)])
    own = np.linalg.lstsq(design, estimates[1:], rcond=None)[0].T.ravel()
    assert_allclose(errors(own), ((estimates - y) / unit).ravel(), atol=1e-8)
    assert 2 * least_squares(errors, own).cost > 0.998 * y.size
    assert rmse(estimates, y) < rmse(world.predict(X), y)


def test_gaps_controls_sequences_and_units():
    X, y = plant()
    complete = PairwiseKalman(criterion="filter").fit(X, y).score(X, y)
    holed = gappy(X * [1e6, 1] + 1e3, 0.2)
    holed[:, 1] = X[:, 1]
    ids = np.arange(2400) // 800
    model = PairwiseKalman(criterion="filter", control_columns=[1])
    model.fit(holed, gappy(1e-6 * y + 1, 0.7), sequence_ids=ids)
    assert model.score(holed, 1e-6 * y + 1, sequence_ids=ids) > complete - 0.05


def test_the_chosen_penalty_keeps_many_idle_sensors_from_overfitting():
    X, y = plant(900)
    X = np.hstack([X, np.random.default_rng(0).normal(size=(900, 15))])
    chosen, none = (
        PairwiseKalman(n_lags=6, criterion="filter", alpha=alpha).fit(X[:300], y[:300]).predict(X)
        for alpha in (0, 1e-9)
    )
    assert rmse(chosen[300:], y[300:]) < rmse(none[300:], y[300:])


def test_it_needs_every_state_and_a_free_model():
    X, y = plant(50)
    with pytest.raises(ValueError, match="Pass y"):
        PairwiseKalman(criterion="filter").fit(X)
    with pytest.raises(ValueError, match="structure='classic' cannot be used with criterion"):
        PairwiseKalman(criterion="filter", structure="classic").fit(X, y)


def growth():
    """A state that grows ever faster, so that its transition is above 1, and an idle sensor."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(600, 1)), np.exp(np.arange(600) / 100) + 0.1 * rng.normal(size=600)


def test_a_filter_that_runs_away_is_replaced_or_reported():
    X, y = growth()
    with pytest.warns(UserWarning, match="So criterion='filter' is used"):
        model = PairwiseKalman().fit(X, y)
    assert model.criterion_ == "filter"
    assert np.abs(model.predict(np.tile(X, (20, 1)))).max() < 10 * y.max()
    with pytest.warns(UserWarning, match="Use criterion='filter'"):
        PairwiseKalman(structure="classic").fit(X, y)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_jump_filter_does_not_run_away():
    X, y = growth()
    model = JumpFilter(random_state=0).fit(X, y)
    assert np.abs(model.predict(np.tile(X, (20, 1)))).max() < 10 * y.max()
    X, y = plant()
    held = {"state_transition": 0.99}
    plain = JumpFilter(random_state=0, init=held, fixed=list(held)).fit(X[:1600], y[:1600])
    model = JumpFilter(random_state=0).fit(X[:1600], y[:1600])
    assert model.score(X[1600:], y[1600:]) > plain.score(X[1600:], y[1600:]) + 0.05


def test_gaps_in_training_do_not_widen_the_intervals_of_complete_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    y = lfilter([1], [1, -0.9], X[:, 0]) + 0.3 * rng.normal(size=3000)
    model = PairwiseKalman(criterion="filter").fit(gappy(X, 0.2), y)
    for table, tolerance in [(gappy(X, 0.2), 0.1), (X, 0.5)]:
        filtered = model.filter(table)
        assert rmse(filtered.std, 0) == pytest.approx(rmse(filtered.mean[:, 0], y), rel=tolerance)
