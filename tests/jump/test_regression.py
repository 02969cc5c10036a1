"""Switching regressions, Student's t noise, and forecasts of both."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skstate import JumpFilter

from ..chain.oracle import Paths
from ..data import gappy

CHAIN = {"start": np.array([0.4, 0.6]), "transition": np.array([[0.95, 0.05], [0.1, 0.9]])}
OBSERVATIONS = {
    "observation_offset": np.array([[0.0, 1], [2, 0]]),
    "observation_control": np.array([[[1.0], [0.5]], [[-1], [2]]]),
    "observation_cov": np.array([[[1, 0.5], [0.5, 2]], [[0.5, -0.2], [-0.2, 1]]]),
}
FREEDOM = np.array([4.0, 7.0])
FEEDBACK = np.array([[[0.6, 0], [0.2, 0.3]], [[-0.3, 0.1], [0, 0.5]]])
STATES = {
    "state_transition": np.array([[[0.5]], [[0.8]]]),
    "state_control": np.array([[[2.0]], [[-1.0]]]),
    "state_cov": np.array([[[0.1]], [[0.3]]]),
    "initial_mean": [0],
    "initial_cov": [[1]],
}


def known(**others):
    return JumpFilter.from_params(**CHAIN, **OBSERVATIONS, **others, control_columns=["u"])


def simulated(model, n_steps):
    controls = np.random.default_rng(1).normal(0.5, 1, n_steps)
    X, y = model.sample(n_steps, controls=controls, random_state=0)
    return pd.DataFrame(X, columns=[*"abu"]), y


def test_a_robust_regression_with_a_state_equals_enumeration():
    model = known(degrees_of_freedom=FREEDOM, **STATES)
    table = simulated(model, 7)[0]
    table.loc[2, "a"] = table.loc[4, ["a", "b"]] = np.nan
    log_likelihoods = np.zeros((7, 2))
    for t, k in np.ndindex(7, 2):
        offset, slopes, scale = (value[k] for value in OBSERVATIONS.values())
        errors = table.iloc[t, :2].to_numpy() - offset - slopes[:, 0] * table["u"][t]
        if (seen := ~np.isnan(errors)).any():
            noise = stats.multivariate_t(shape=scale[seen][:, seen], df=FREEDOM[k])
            log_likelihoods[t, k] = noise.logpdf(errors[seen])
    paths = Paths(*CHAIN.values(), log_likelihoods)
    last_states = np.zeros(len(paths.paths))
    for t in range(1, 7):
        regimes = paths.paths[:, t]
        last_states *= STATES["state_transition"][regimes, 0, 0]
        last_states += STATES["state_control"][regimes, 0, 0] * table["u"][t]
    smoothed = model.smooth(table)
    assert smoothed.log_likelihood == pytest.approx(paths.total, abs=1e-9)
    assert_allclose(smoothed.proba, paths.probabilities, atol=1e-9)
    assert model.predict(table)[-1] == pytest.approx(paths.weights @ last_states, abs=1e-9)


def test_a_stream_equals_the_filter_with_lags_and_gaps():
    model = known(degrees_of_freedom=FREEDOM, observation_feedback=FEEDBACK, **STATES)
    table = simulated(model, 40)[0]
    table[["a", "b"]] = gappy(table[["a", "b"]].to_numpy(), 0.2)
    stream = model.stream()
    updates = [stream.update(row) for _, row in table.iterrows()]
    filtered = model.filter(table)
    assert_allclose([each.mean for each in updates], filtered.mean, atol=1e-9)
    assert updates[-1].log_likelihood == pytest.approx(filtered.log_likelihood)


def test_em_is_monotone_and_recovers_slopes_and_tails():
    truth = known(degrees_of_freedom=FREEDOM, observation_feedback=FEEDBACK, **STATES)
    table, y = simulated(truth, 8000)
    table[["a", "b"]] = gappy(table[["a", "b"]].to_numpy(), 0.02)
    options = {"n_lags": 1, "observation_terms": 0, "robust": True, "control_columns": ["u"]}
    model = JumpFilter(**options, random_state=0).fit(table, y)
    assert (np.diff(model.history_) > -1e-12).all()
    order = model.slopes_["u"][:, 1].argsort()
    assert_allclose(model.slopes_["u"][order], [[1, 0.5], [-1, 2]], atol=0.08)
    for name in ("observation_cov", "observation_feedback", "state_control", "degrees_of_freedom"):
        found = model.params_[name][order]
        assert_allclose(found, truth.params_[name], rtol=0.25, atol=0.05, err_msg=name)


@pytest.mark.parametrize("seed", range(3))
def test_robust_sojourns_are_found_under_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    regime = np.repeat(np.arange(40) % 2, rng.integers(15, 26, 40))
    X = (2 * regime + rng.standard_t(3, len(regime)))[:, None]
    model = JumpFilter(max_sojourn=25, robust=True, random_state=seed).fit(X)
    assert np.mean(model.decode(X) == regime) > 0.92


def test_a_forecast_with_lags_agrees_with_simulated_futures():
    model = known(degrees_of_freedom=FREEDOM + 3, observation_feedback=FEEDBACK)
    table = simulated(model, 20)[0]
    controls = [1.0, -2.0, 0.5]
    forecast = model.forecast([table[:7], table], 3, controls=controls)
    rng = np.random.default_rng(0)
    n_paths = 200_000
    regimes = (rng.random(n_paths) < model.filter(table).proba[-1, 1]).astype(int)
    rows = np.tile(table.iloc[-1, :2], (n_paths, 1))
    quantiles = forecast.quantile(0.02)[1]
    for step, control in enumerate(controls):
        regimes = (rng.random(n_paths) < CHAIN["transition"][regimes, 1]).astype(int)
        offset, slopes, scale = (value[regimes] for value in OBSERVATIONS.values())
        noise = np.einsum("pab,pb->pa", np.linalg.cholesky(scale), rng.normal(size=rows.shape))
        freedom = FREEDOM[regimes, None] + 3
        noise /= np.sqrt(rng.chisquare(freedom) / freedom)
        lagged = np.einsum("pab,pb->pa", FEEDBACK[regimes], rows)
        rows = offset + slopes[..., 0] * control + lagged + noise
        assert_allclose(forecast.observation_mean[1][step], rows.mean(axis=0), atol=0.02)
        assert_allclose(forecast.observation_std[1][step], rows.std(axis=0), rtol=0.02)
        assert_allclose(np.mean(rows < quantiles[step], axis=0), 0.02, atol=0.003)
