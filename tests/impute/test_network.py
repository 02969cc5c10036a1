"""The network's correction, and the choice of what is stacked."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer, KalmanImputer
from skstate._analog.refined_model import RefinedAnalog
from skstate._sequences.packed import Packed, join
from skstate.datasets import erase_cells, erase_runs
from skstate.impute._experts.network import NetworkStage
from skstate.impute._experts.network.perceptron import Trainer
from skstate.impute._experts.network.regressions import LocalRegressions, RowRegression
from skstate.impute._experts.network.sweep import Context, initial_sweep, sweep

from ..data import rmse
from .simulated import autoregression


def curved(n_steps=6000, seed=0):
    """A rough driver, a V-shaped response to it, and four bystanders that spoil every analog."""
    rng = np.random.default_rng(seed)
    columns = [autoregression(rng, n_steps, 0.5) for _ in range(5)]
    response = np.abs(columns[0]) + 0.5 * columns[0] + 0.1 * rng.normal(size=n_steps) - 1
    return np.column_stack([response, *columns])


@pytest.fixture(scope="module")
def model():
    return AnalogHMMImputer().fit(erase_cells(curved(), 0.1, random_state=0))


@pytest.mark.parametrize(("inference", "allowed"), [("smooth", 0.5), ("filter", 0.9)])
def test_a_curve_between_columns_is_learnt(model, inference, allowed):
    truth = curved(1000, seed=1)
    table = truth.copy()
    table[::3, 0] = np.nan
    linear = KalmanImputer().fit(curved())
    errors = [
        rmse(getattr(each, inference)(table).mean[::3, 0], truth[::3, 0])
        for each in (model, linear)
    ]
    assert errors[0] < allowed * errors[1]
    weights = pd.DataFrame(model.validation_).query("column == 0").groupby("estimate").weight.mean()
    assert weights["network"] > 0.5


def test_it_does_no_harm_where_the_linear_model_is_true():
    rng = np.random.default_rng(0)
    truth = np.transpose([autoregression(rng, 3000, 0.9) for _ in range(3)]) @ rng.normal(
        size=(3, 3)
    )
    table = erase_runs(truth, 0.15, 5, random_state=0)
    default, linear = (
        rmse(m().fit_transform(table), truth) for m in (AnalogHMMImputer, KalmanImputer)
    )
    assert default < 1.02 * linear


def test_nor_in_long_gaps_of_slow_columns():
    """A network has few distinct examples there, and learns their noise."""
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = np.transpose([autoregression(rng, 3000, 0.97) for _ in range(3)])
        table = erase_runs(truth, 0.2, 30, random_state=seed)
        default, linear = (m().fit_transform(table) for m in (AnalogHMMImputer, KalmanImputer))
        ratios.append(rmse(default, truth) / rmse(linear, truth))
    assert np.mean(ratios) < 1.01, ratios


def test_the_stream_the_filter_and_the_last_smoothed_row_agree(model):
    table = erase_cells(curved(80, seed=2), 0.3, random_state=1)
    table[-1, :2] = np.nan
    filtered = model.filter(table).mean
    stream = model.stream()
    first = [stream.update(row).mean for row in table[:40]]
    stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(first + [stream.update(row).mean for row in table[40:]], filtered, atol=1e-8)
    assert_allclose(model.filter(table[:30]).mean, filtered[:30], atol=1e-10)
    assert_allclose(model.smooth(table).mean[-1], filtered[-1], atol=1e-8)


def test_sequences_do_not_see_one_another(model):
    first, second = (erase_cells(curved(50, seed), 0.3, random_state=0) for seed in (3, 4))
    assert_allclose(model.transform([first, second])[1], model.transform(second), atol=1e-10)


def test_far_from_the_training_data_the_fill_stays_near_its_neighbours(model):
    table = curved(200, seed=5) + 1000
    table[100] = np.nan
    assert np.abs(model.transform(table)[100] - 1000).max() < 10


def test_rounding_the_input_does_not_move_the_fill():
    table = erase_runs(curved(2500), 0.1, 10, random_state=0)
    fills = [AnalogHMMImputer().fit_transform(each) for each in (table, table.round(9))]
    assert_allclose(*fills, atol=1e-3)


def test_an_analog_that_does_not_help_costs_transform_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    truth = np.transpose([autoregression(rng, 2000, 0.8) for _ in range(4)])
    table = erase_cells(truth, 0.1, random_state=0)
    model = AnalogHMMImputer().fit(table)
    assert "analog" not in model.validation_["estimate"]
    gaps = np.isnan(table)
    predicted = model.predict(table)
    with pytest.warns(UserWarning, match="n_neighbors does not change the fills"):
        other = AnalogHMMImputer(20).fit(table)
    assert_array_equal(other.predict(table)[gaps], predicted[gaps])
    monkeypatch.delattr(RefinedAnalog, "estimates")
    assert_array_equal(model.transform(table)[gaps], predicted[gaps])


def test_a_scored_cell_has_not_trained_the_network(monkeypatch):
    table = curved(1500)[:, :2]
    model = AnalogHMMImputer().fit(table)
    seen = []
    learn = NetworkStage.fit
    monkeypatch.setattr(NetworkStage, "fit", lambda *a: seen.append(a[1].original) or learn(*a))
    model.score(table)
    assert 0.05 < np.isnan(seen[0].values).mean() < 0.15


def test_the_cells_that_judge_a_network_have_not_trained_it(monkeypatch):
    sizes = []
    run = Trainer.run
    monkeypatch.setattr(
        Trainer, "run", lambda *a: sizes.append(len(a[1]) / len(a[0].targets)) or run(*a)
    )
    AnalogHMMImputer().fit(curved(4000)[:, :2])
    assert_allclose(sizes, [0.75, 0.75, 1], atol=0.05)


def test_the_sweep_against_its_definition():
    rng = np.random.default_rng(0)
    values = erase_cells(rng.normal(size=(40, 2)), 0.3, random_state=0)
    reference = rng.normal(size=(40, 2))
    context = Context(np.array([4]), np.array([[1], [0]]), np.array([[-1.0], [-1.0]]))
    chosen = np.zeros((40, 2), bool)
    chosen[37, 0] = True
    age = np.append(np.arange(10), np.arange(30))
    side = sweep(context, (values, reference, chosen), age, np.arange(2), initial_sweep(context))

    def fading_mean(amounts, forgetting):
        return np.average(amounts, weights=forgetting ** np.arange(len(amounts))[::-1])

    steps = 10 + np.flatnonzero(~np.isnan(values[10:37, 0]))
    past = values[steps, 0]
    same_phase = past[(37 - steps) % 4 == 0]
    departure = 0.0
    for number, step in enumerate(steps):
        earlier = past[:number][(step - steps[:number]) % 4 == 0]
        if len(earlier):
            departure = 0.6 * departure + 0.4 * (past[number] - fading_mean(earlier, 0.75))
    other = values[10 : steps[-1] + 1, 1]
    here = reference[37, 0]
    expected = [
        past[-1] - here,
        past[-1] - past[-2],
        *(fading_mean(past, forgetting) - here for forgetting in (0.6, 0.9, 0.99)),
        fading_mean(same_phase, 0.75) - here,
        same_phase[-1] - here,
        departure,
        other[~np.isnan(other)][-1] - reference[37, 1],
    ]
    assert_allclose(side.differences, [expected], atol=1e-12)
    changes = np.abs(np.diff(past))
    assert_allclose(side.volatility, [[fading_mean(changes, 0.6), fading_mean(changes, 0.9)]])


def test_the_local_regressions_against_weighted_least_squares():
    rng = np.random.default_rng(0)
    filled = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 3))
    values = erase_cells(filled, 0.3, random_state=0)
    packed = join([Packed.single(values[:25]), Packed.single(values[25:])])
    row = RowRegression.learn(Packed.single(filled))
    column, step = np.nonzero(np.isnan(values).T)
    found = LocalRegressions(row, row, 0).differences(packed, filled, None, step, column)
    for cell, (t, j) in enumerate(zip(step, column, strict=True)):
        others = np.delete(filled - filled.mean(axis=0), j, axis=1)
        gram = others.T @ others
        slopes = np.linalg.solve(gram + 0.02 * np.diag(gram.diagonal()), others.T @ filled[:, j])
        x = filled[:, j].mean() + others @ slopes
        assert_allclose(found[1][cell], x[t] - filled[t, j], atol=1e-7)
        rows = np.flatnonzero(~np.isnan(values[:, j]) & ((np.arange(60) < 25) == (t < 25)))
        prior = np.sqrt(np.mean(np.diff(filled[:, j]) ** 2))
        for place, forgetting in [(2, 0.7), (4, 0.95), (6, 0.99)]:
            root = forgetting ** (np.abs(rows - t) / 2)
            design = np.vstack([np.column_stack([root, root * x[rows]]), [0, prior]])
            line = np.linalg.lstsq(design, np.append(root * values[rows, j], prior), rcond=None)[0]
            assert_allclose(found[place][cell], line @ [1, x[t]] - filled[t, j], atol=1e-4)


def test_a_gain_that_drifts_between_two_sensors_is_followed():
    rng = np.random.default_rng(0)
    driver = autoregression(rng, 4000, 0.3)
    gain = 1 + 0.6 * autoregression(rng, 4000, 0.998)
    bystanders = rng.normal(size=(4000, 3))
    truth = np.column_stack([gain * driver + 0.05 * rng.normal(size=4000), driver, bystanders])
    table = truth.copy()
    table[rng.random(4000) < 0.1, 0] = np.nan
    default, linear = (
        rmse(m().fit_transform(table), truth) for m in (AnalogHMMImputer, KalmanImputer)
    )
    assert default < 0.6 * linear


def test_the_perceptron_minimises_its_weighted_huber_loss():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(30_000, 2))
    is_wild = rng.random(30_000) < 0.1
    targets = np.abs(features[:, 0]) + 50 * is_wild
    ones = np.ones(30_000)
    rows = np.arange(30_000)
    robust = Trainer(features, targets, ones, ones).run(rows, 4)
    weighted = Trainer(features, targets, 1.0 - is_wild, 1000 * ones).run(rows, 4)
    # A tenth of the gradients are clipped at 1, which moves the minimum by 1/9.
    assert rmse(robust.predict(features), np.abs(features[:, 0]) + 1 / 9) < 0.06
    assert rmse(weighted.predict(features), np.abs(features[:, 0])) < 0.06
