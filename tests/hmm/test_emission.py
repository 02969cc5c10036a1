"""The public `Emission` protocol, through emissions that are defined wholly here."""

import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV

from skstate._runtime import shards
from skstate.hmm import DiscreteHMM, Emission
from skstate.hmm._emissions import selection
from skstate.model_selection import SequenceKFold

from ..chain.oracle import Paths, random_chain
from ..data import gappy


class Exponential(Emission):
    """The four required methods and no more."""

    def param_shapes(self, n_states, n_features):
        return {"scales": (n_states, n_features)}

    def log_likelihood(self, params, X):
        scales = params["scales"]
        return np.nansum(-X[:, None] / scales - np.log(scales), axis=2)

    def sufficient_statistics(self, params, X, responsibilities):
        weights = responsibilities.T
        return {"sum": weights @ np.nan_to_num(X), "count": weights @ ~np.isnan(X)}

    def m_step(self, params, statistics, free):
        return {"scales": statistics["sum"] / statistics["count"]}


class FullExponential(Exponential):
    def check_param(self, name, value):
        if (value <= 0).any():
            raise ValueError("scales must be positive.")

    def moments(self, params):
        return params["scales"], params["scales"] ** 2

    def sample(self, params, states, rng):
        return rng.exponential(params["scales"][states])


class ShrunkExponential(Exponential, BaseEstimator):
    """With a setting, and a prior that is centred on the training rows."""

    def __init__(self, prior_rows=1.0):
        self.prior_rows = prior_rows

    def prepare(self, X):
        self.mean_ = np.nanmean(X, axis=0)
        return self

    def m_step(self, params, statistics, free):
        total = statistics["sum"] + self.prior_rows * self.mean_
        return {"scales": total / (statistics["count"] + self.prior_rows)}

    def log_prior(self, params):
        scales = params["scales"]
        return -self.prior_rows * np.sum(self.mean_ / scales + np.log(scales))


class StudentT(Emission):
    """One column, with a scale that the states share. Its statistics read the parameters."""

    df = 4

    def param_shapes(self, n_states, n_features):
        return {"location": (n_states,), "scale": (n_states,)}

    def log_likelihood(self, params, X):
        return stats.t.logpdf(X, self.df, params["location"], params["scale"])

    def sufficient_statistics(self, params, X, responsibilities):
        residuals = (X - params["location"]) / params["scale"]
        weights = responsibilities * (self.df + 1) / (self.df + residuals**2)
        return {"moments": weights.T @ X ** np.arange(3), "count": len(X)}

    def m_step(self, params, statistics, free):
        weight, total, squares = statistics["moments"].T
        location = np.where(free["location"], total / weight, params["location"])
        squared_error = np.sum(squares - 2 * location * total + location**2 * weight)
        scale = np.sqrt(squared_error / statistics["count"])
        return {"location": location, "scale": np.full(len(location), scale)}

    def initial_params(self, X, responsibilities, rng):
        location = X[:, 0] @ responsibilities / responsibilities.sum(axis=0)
        return {"location": location, "scale": np.full(len(location), X.std())}

    def n_parameters(self, free):
        return free["location"].sum() + 1


def variant(base=Exponential, **methods):
    """An instance of ``base`` with some methods replaced."""
    return type("Variant", (base,), methods)()


SCALES = np.array([[0.5, 8.0], [3.0, 0.3], [20.0, 2.0]])
STICKY = {"start": np.ones(3) / 3, "transition": 0.91 * np.eye(3) + 0.03}


def known(chain=STICKY):
    init = chain | {"scales": SCALES}
    return DiscreteHMM(3, emission=FullExponential(), init=init, fixed="all").fit(SCALES)


X, Y = known().sample(3000, random_state=0)
GAPPY = gappy(X, 0.2)


def assert_monotone(model):
    assert model.converged_
    assert (np.diff(model.history_) >= 0).all()


def mixed_table():
    rng = np.random.default_rng(1)
    words = np.array([*"abc"])[np.where(rng.random(len(Y)) < 0.8, Y, 0)]
    columns = {"wait": GAPPY[:, 0], "word": words, "level": rng.normal(Y), "delay": GAPPY[:, 1]}
    return pd.DataFrame(columns | {"visits": rng.poisson(1 + 2 * Y)})


def by_column(emission):
    return {"wait": emission, "delay": emission, "visits": "poisson"}


@pytest.mark.parametrize("zeros", [False, True])
def test_inference_forecasts_and_streams_equal_enumeration(zeros):
    start, transition = random_chain(3, zeros=zeros)
    model = known({"start": start, "transition": transition})
    rows = X[:6].copy()
    rows[1, 0] = rows[3] = np.nan
    log_likelihoods = np.nansum(stats.expon.logpdf(rows[:, None], scale=SCALES), axis=2)
    paths = Paths(start, transition, log_likelihoods)
    assert_allclose(model.predict_proba(rows), paths.probabilities, atol=1e-10)
    assert model.smooth(rows).log_likelihood == pytest.approx(paths.total, abs=1e-10)
    assert_array_equal(model.decode(rows), paths.best)

    extended = np.vstack([log_likelihoods, np.zeros((2, 3))])
    predicted = Paths(start, transition, extended).probabilities[6:]
    forecast = model.forecast(rows, 2)
    mean = predicted @ SCALES
    assert_allclose(forecast.proba, predicted, atol=1e-10)
    assert_allclose(forecast.observation_mean, mean)
    assert_allclose(forecast.observation_std**2, predicted @ (2 * SCALES**2) - mean**2)

    stream = model.stream(lag=1)
    for t, row in enumerate(rows):
        stream = pickle.loads(pickle.dumps(stream))
        estimate = stream.update(row)
        prefix = Paths(start, transition, log_likelihoods[: t + 1])
        assert_allclose(estimate.proba, prefix.probabilities[-1], atol=1e-10)
        assert estimate.log_likelihood == pytest.approx(prefix.total, abs=1e-10)
    assert_allclose(estimate.lagged_proba, paths.probabilities[-2], atol=1e-10)


def test_samples_have_the_parameters():
    for state in range(3):
        assert_allclose(X[state == Y].mean(axis=0), SCALES[state], rtol=0.1)


@pytest.mark.parametrize("emission", [Exponential(), FullExponential(), ShrunkExponential()])
def test_parameters_are_recovered_in_order_through_gaps(emission):
    model = DiscreteHMM(3, emission=emission, random_state=0).fit(GAPPY)
    assert_monotone(model)
    assert_allclose(model.params_["scales"], SCALES, rtol=0.15)
    assert_allclose(model.transition_, STICKY["transition"], atol=0.03)
    assert model.score(GAPPY) > known().score(GAPPY)
    assert model.n_parameters_ == 2 + 6 + 6
    assert model.aic(GAPPY) == pytest.approx(28 - 2 * model.smooth(GAPPY).log_likelihood)
    assert set(model.emission_kinds_.values()) == {type(emission).__name__}


def test_labels_are_counted_or_completed():
    counted = DiscreteHMM(emission=Exponential()).fit(GAPPY, Y)
    assert_allclose(counted.params_["scales"], [np.nanmean(GAPPY[k == Y], 0) for k in range(3)])
    few = np.where(np.arange(len(Y)) % 50 == 0, 2 - Y, np.nan)
    completed = DiscreteHMM(emission=Exponential(), random_state=0).fit(GAPPY, few)
    assert_allclose(completed.params_["scales"], SCALES[::-1], rtol=0.15)


def test_a_state_that_never_observes_a_column_still_gets_parameters():
    rows = X.copy()
    rows[Y == 0, 1] = np.nan
    scales = DiscreteHMM(emission=Exponential()).fit(rows, Y).params_["scales"]
    assert_allclose(scales[0], [X[Y == 0, 0].mean(), np.nanmean(rows[:, 1])], rtol=1e-6)


def test_init_fixed_and_warm_start():
    held = np.eye(3, 2, dtype=bool)
    options = {"init": {"scales": 1.5 * SCALES}, "fixed": {"scales": held}, "warm_start": True}
    model = DiscreteHMM(3, emission=Exponential(), random_state=0, **options).fit(X)
    assert_monotone(model)
    assert_array_equal(model.params_["scales"][held], 1.5 * SCALES[held])
    assert_allclose(model.params_["scales"][~held], SCALES[~held], rtol=0.15)
    assert model.n_parameters_ == 2 + 6 + 4
    reached = model.history_[-1]
    assert model.fit(X).history_[0] == pytest.approx(reached)


def test_an_emission_with_latent_variables_and_a_tied_parameter():
    rows = gappy((3.0 * Y + np.random.default_rng(0).standard_t(4, len(Y)))[:, None], 0.1)
    model = DiscreteHMM(3, emission=StudentT(), random_state=0).fit(rows)
    assert_monotone(model)
    assert_allclose(model.params_["location"], [0, 3, 6], atol=0.15)
    assert_allclose(model.params_["scale"], 1, atol=0.06)
    assert model.n_parameters_ == 2 + 6 + 4
    with pytest.raises(ValueError, match="define initial_params"):
        DiscreteHMM(emission=variant(StudentT, initial_params=Emission.initial_params)).fit(rows)


def test_states_with_roles_of_their_own_are_not_reordered():
    def log_likelihood(self, params, X):
        return stats.norm.logpdf(X, params["location"], [3.0, 0.3])

    emission = variant(
        param_shapes=lambda self, n_states, n_features: {"location": (n_states,)},
        log_likelihood=log_likelihood,
        m_step=lambda self, params, sums, free: {"location": (sums["sum"] / sums["count"])[:, 0]},
    )
    wide = np.arange(1000) // 50 % 2 == 0
    rows = np.random.default_rng(0).normal(np.where(wide, 2, 0), np.where(wide, 3, 0.3))
    model = DiscreteHMM(emission=emission, random_state=0).fit(rows[:, None])
    assert_allclose(model.params_["location"], [2, 0], atol=0.3)


def test_it_mixes_with_the_built_in_emissions():
    table = mixed_table()
    model = DiscreteHMM(3, emission=by_column(FullExponential()), random_state=0).fit(table)
    assert_monotone(model)
    kinds = ["FullExponential", "categorical", "gaussian", "FullExponential", "poisson"]
    assert list(model.emission_kinds_.values()) == kinds
    assert_allclose(model.params_["scales"], SCALES, rtol=0.15)
    assert_allclose(model.params_["means"][:, 0], [0, 1, 2], atol=0.1)
    assert_allclose(model.params_["rates"][:, 0], [1, 3, 5], rtol=0.1)
    forecast = model.forecast(table, 2)
    assert_allclose(forecast.observation_mean[:, [0, 3]], forecast.proba @ model.params_["scales"])
    rows, states = model.sample(5000, random_state=0)
    assert_allclose(rows[states == 0][:, [0, 3]].astype(float).mean(axis=0), SCALES[0], rtol=0.2)
    restored = pickle.loads(pickle.dumps(model))
    assert_array_equal(restored.predict_proba(table), model.predict_proba(table))


def test_fitted_emissions_keep_nothing_of_the_training_rows():
    model = DiscreteHMM(emission=by_column(Exponential())).fit(mixed_table(), Y)
    assert len(pickle.dumps(model._model)) < 3000
    for emission in model._model.emissions:
        for field in fields(emission):
            if field.default is None:
                assert getattr(emission, field.name) is None


def test_groups_survive_copies_and_the_argument_is_untouched():
    emission = ShrunkExponential()
    model = DiscreteHMM(emission=[emission, emission])
    for each in (model, clone(model), pickle.loads(pickle.dumps(model))):
        assert each.fit(X, Y).params_["scales"].shape == (3, 2)
    assert model.emission[0] is emission
    clone(DiscreteHMM(emission=emission)).set_params(emission__prior_rows=5)
    assert vars(emission) == {"prior_rows": 1.0}


def test_a_search_over_emissions_and_their_settings():
    model = DiscreteHMM(3, emission=ShrunkExponential(), n_init=2, random_state=0)
    shared = Exponential()
    grid = [{"emission": ["diagonal", [shared, shared]]}, {"emission__prior_rows": [20]}]
    search = GridSearchCV(model, grid, cv=SequenceKFold(2), error_score="raise").fit(X)
    assert search.best_index_ == 1
    assert search.best_estimator_.params_["scales"].shape == (3, 2)


def test_statistics_add_up_over_shards(monkeypatch):
    sequences = [*np.split(GAPPY, 6), np.full((500, 2), np.nan)]
    model = DiscreteHMM(3, emission=Exponential(), n_init=1, random_state=0)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        expected = clone(model).fit(sequences).params_
    monkeypatch.setattr(shards, "MIN_SHARD_TIME", 1)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        model.set_params(n_jobs=2).fit(sequences)
    for name, value in expected.items():
        assert_allclose(model.params_[name], value, rtol=1e-7)


def test_an_empty_column_is_ignored():
    with pytest.warns(UserWarning, match=r"\[2\] are empty"):
        model = DiscreteHMM(emission=Exponential()).fit(np.c_[X, np.full(len(X), np.nan)], Y)
    assert model.emission_kinds_[2] == "ignored"
    assert model.params_["scales"].shape == (3, 2)


def test_a_plain_emission_needs_only_a_row_in_the_table_of_names(monkeypatch):
    monkeypatch.setitem(selection.EMISSIONS, "exponential", Exponential)
    named = DiscreteHMM(emission="exponential").fit(X, Y)
    assert named.score(X) == DiscreteHMM(emission=Exponential()).fit(X, Y).score(X)


def test_absent_optional_methods_are_named():
    model = DiscreteHMM(emission=Exponential()).fit(X, Y)
    with pytest.raises(NotImplementedError, match=r"Exponential\.sample\("):
        model.sample(5)
    with pytest.raises(NotImplementedError, match=r"Exponential\.moments\("):
        model.forecast(X, 5)


def test_an_m_step_that_lowers_the_likelihood_is_reported():
    emission = variant(m_step=lambda self, params, sums, free: {"scales": 2 * params["scales"]})
    with pytest.warns(UserWarning, match="M step lowers the log-likelihood"):
        model = DiscreteHMM(3, emission=emission, init=known().params_).fit(X)
    assert_monotone(model)


def returning(**results):
    """An `Exponential` whose named methods return these constants."""
    return variant(**{name: lambda *_, result=result: result for name, result in results.items()})


@pytest.mark.parametrize(
    ("emission", "message"),
    [
        (Exponential, r"is a class\. Pass Exponential\(\)"),
        (stats.expon, r"emission must be .* skstate\.hmm\.Emission"),
        ([Exponential(), Exponential()], "'scales' belongs to both .* the same instance"),
        (returning(param_shapes={"start": (2,)}), "'start' belongs to both the chain"),
        (["poisson", returning(param_shapes={"rates": (2,)})], "both the poisson emission"),
        (returning(param_shapes={"scales": (5, 2)}), "tuples that start with n_states"),
        (returning(prepare=None), "Return self"),
        (returning(log_likelihood=np.zeros(2)), r"must return shape \(n_rows, n_states\)"),
        (variant(log_likelihood=lambda self, params, X: -X), "Leave missing cells out"),
        (variant(log_likelihood=lambda self, params, X: np.full(X.shape, np.inf)), "returned inf"),
        (returning(sufficient_statistics=(), initial_params={"scales": SCALES[:2]}), "a dict of"),
        (returning(m_step={"scale": SCALES[:2]}), r"must return a dict of \['scales'\]"),
        (returning(m_step={"scales": np.ones(2)}), r"here \(2, 2\); got \(2,\)"),
        (
            returning(
                m_step={"scales": SCALES[:2] * np.nan}, initial_params={"scales": SCALES[:2]}
            ),
            "NaN or infinity for every state",
        ),
        (variant(log_likelihood=lambda self, params, X: X.sort()), "read-only"),
    ],
)
def test_faulty_emissions_are_explained(emission, message):
    with pytest.raises(ValueError, match=message):
        DiscreteHMM(emission=emission, random_state=0).fit(GAPPY[:200])


def test_bad_arguments_are_explained():
    for scales, message in [(-SCALES, "must be positive"), (SCALES.T, r"shape \(3, 2\)")]:
        with pytest.raises(ValueError, match=message):
            DiscreteHMM(3, emission=FullExponential(), init={"scales": scales}).fit(X)
    with pytest.raises(ValueError, match="holds labels"):
        DiscreteHMM(emission=Exponential()).fit(mixed_table())
    with pytest.raises(ValueError, match="fixed='all'"):
        DiscreteHMM.from_params(**STICKY, emission=Exponential())
