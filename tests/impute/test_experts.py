"""What holds for every expert in the list, and for one that is added to it."""

import pickle
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._saving import records
from skstate._sequences.gaps import interpolate
from skstate.datasets import make_lorenz63
from skstate.impute._experts import EXPERTS
from skstate.impute._protocol import Estimate, Expert
from skstate.impute._stage import ExpertStage
from skstate.model_selection import MaskedErrorScorer

from ..data import gappy, rmse, waves
from .test_cycles import stations

NAMES = [stage.expert.name for stage in EXPERTS]


@cache
def fitted(table):
    """Between them, these give every expert a weight."""
    if table == "chaos":
        truth = make_lorenz63(3100, dt=0.02, random_state=0)
        return AnalogHMMImputer().fit(truth[:3000]), gappy(truth[3040:], 0.4)
    truth = stations(36)
    truth[:, 0] = np.abs(truth[:, 1] - 3)
    truth[:, 2] = np.random.default_rng(0).normal(size=9)[np.arange(len(truth)) // 100]
    return AnalogHMMImputer(seasons=[24]).fit(truth[:720]), gappy(truth[730:790], 0.4)


def with_weight_on(name):
    """A model that fills by that expert wherever it has an estimate, and a table for it."""
    for table in ("stations", "chaos"):
        model, X = fitted(table)
        pipeline = model._model
        names = [expert.name for expert in pipeline.experts]
        if name in names:
            break
    blendings = {}
    for field in ("smoothing", "filtering"):
        blending = getattr(pipeline, field)
        place = names.index(name)
        if field == "filtering" and type(pipeline.experts[place]).filter is Expert.filter:
            place = 0
        table = 0 * blending.weights.table + np.eye(len(names))[place]
        blendings[field] = blending._replace(weights=replace(blending.weights, table=table))
    model = pickle.loads(pickle.dumps(model))
    model._model = replace(pipeline, **blendings)
    return model, X


@pytest.mark.parametrize("name", NAMES)
def test_it_streams_as_it_filters_never_looks_ahead_and_saves(name):
    model, X = with_weight_on(name)
    expected = model.filter(X)
    stream = model.stream()
    updates = [stream.update(row) for row in X[:30]]
    stream = pickle.loads(pickle.dumps(stream))
    updates += [stream.update(row) for row in X[30:]]
    assert_allclose([each.mean for each in updates], expected.mean, atol=1e-7)
    assert_allclose([each.std for each in updates], expected.std, atol=1e-7)
    assert_allclose(model.filter(X[:25]).mean, expected.mean[:25], atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))
    assert_allclose(model.transform([X[:20], X[20:]])[1], model.transform(X[20:]), atol=1e-7)
    assert b"_experts" not in pickle.dumps(model)


@dataclass(frozen=True)
class Parabola(Expert):
    """It knows that the second column is the square of the first."""

    coefficients: np.ndarray

    name = "parabola"
    needs = ("structural",)

    def smooth(self, data, context):
        estimate = context.estimates["structural"]
        mean = estimate.mean.copy()
        first = np.where(data.observed[:, 0], data.values[:, 0], mean[:, 0])
        mean[:, 1] = np.polyval(self.coefficients, first)
        return Estimate(mean, estimate.variance)

    def filter(self, data, context, state):
        return self.smooth(data, context), None


class ParabolaStage(ExpertStage):
    expert = Parabola
    is_linear = True

    def fit(self, data):
        rows = interpolate(data.adjusted)
        complete = data.adjusted.observed.all(axis=1)
        return lambda fold: Parabola(np.polyfit(*rows[complete & ~fold.steps(len(rows))].T, 2))


def test_a_new_expert_is_one_class_with_its_stage_and_one_entry(monkeypatch):
    first = np.random.default_rng(0).uniform(-1, 1, 200)
    truth = np.column_stack([first, first**2 - 0.5])
    X = truth.copy()
    X[3::5, 1] = np.nan
    before = rmse(KalmanImputer().fit_transform(X), truth)
    monkeypatch.setitem(records.CLASSES, "expert.parabola", Parabola)  # as @saved does
    monkeypatch.setitem(records.TAGS, Parabola, "expert.parabola")
    EXPERTS.append(ParabolaStage())
    try:
        model = pickle.loads(pickle.dumps(KalmanImputer().fit(X)))
    finally:
        EXPERTS.pop()
    assert rmse(model.transform(X), truth) < 0.2 * before
    assert "parabola" in model.summary().facts["Mean weights"]
    assert pd.DataFrame(model.validation_).query("estimate == 'parabola'").weight.max() > 0.5
    stream = model.stream()
    assert rmse([stream.update(row).mean for row in X], truth) < 0.2 * before


def test_k_and_sigma_that_cannot_matter_are_named():
    noise = np.random.default_rng(0).normal(size=(300, 3)).cumsum(axis=0)
    with pytest.warns(UserWarning, match="n_neighbors, sigma does not change.*refine=None"):
        AnalogHMMImputer(5, sigma=0.5).fit(noise)
    with warnings.catch_warnings(action="error"):
        AnalogHMMImputer().fit(noise)
        AnalogHMMImputer(5, sigma=0.5, refine=None).fit(noise)


def test_k_and_sigma_choose_the_similar_days():
    X = gappy(stations(), 0.3)
    settings = [{}, {"n_neighbors": 2}, {"sigma": 0.5}]
    usual, *others = (AnalogHMMImputer(seasons=[24], **each).fit_transform(X) for each in settings)
    assert all(rmse(each, usual) > 0.01 for each in others)


@pytest.mark.parametrize("refine", ["auto", None])
def test_a_score_is_in_units_of_the_scored_table_alone(refine):
    training = waves(400)
    wild = training.copy()
    wild[200] = 999
    X = waves(400, seed=1)
    for each in (training, wild):
        model = AnalogHMMImputer(refine=refine).fit(each)
        assert model.score(X) == pytest.approx(MaskedErrorScorer()(model, X), rel=0.1)


def test_the_windows_of_a_score_share_one_unit(monkeypatch):
    X = waves(3000) + np.arange(3000)[:, None] // 1000 * 10
    model = KalmanImputer().fit(waves(300))
    monkeypatch.setattr("skstate.impute._scoring.WINDOW", 1000)
    in_own_units = np.mean([model.score(part) for part in np.split(X, 3)])
    assert model.score(X) == pytest.approx(in_own_units * X[:1000].std() / X.std(), rel=0.25)
