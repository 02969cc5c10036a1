import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer

from ..data import frame, gappy, long_frame, rmse, waves

TRAINING, TRUTH = waves(600), waves(100, seed=1)
X = gappy(TRUTH, 0.2)


@pytest.mark.parametrize("value", [50.0, 1e200])
def test_a_wild_value(make, value):
    spoiled = X.copy()
    spoiled[30, 0] = value
    result = make().fit(TRAINING).smooth(spoiled)
    assert np.isfinite(result.log_likelihood)
    assert np.isfinite(result.mean).all()
    assert np.isfinite(result.std).all()


def test_a_wild_value_in_training(make):
    spoiled = TRAINING.copy()
    spoiled[300, 0] = 35.0
    assert rmse(make().fit(spoiled).transform(X), TRUTH) < 0.1


def test_a_million_steps():
    model = AnalogHMMImputer(refine=None).fit(waves(60))
    result = model.smooth(gappy(waves(10**6, seed=1)))
    assert np.isfinite(result.log_likelihood)
    assert np.abs(result.mean).max() < 1.3


def test_constant_equal_and_flat_columns(make):
    truth = np.column_stack([TRAINING, TRAINING[:, 0], np.full(600, 0.1), np.zeros(600)])
    truth[200:400] = truth[200]
    model = make().fit(gappy(truth))
    result = model.smooth(gappy(truth, seed=1))
    assert np.isfinite(result.log_likelihood)
    assert np.isfinite(result.std).all()
    assert_allclose(result.mean[:, 4:], truth[:, 4:], atol=1e-9)
    assert rmse(result.mean, truth) < 0.1


def test_singular_noise(make):
    for noise in (0.0, np.full((3, 3), 0.01)):
        result = make(observation_noise=noise).fit(TRAINING).smooth(X, return_covariance=True)
        assert np.isfinite(result.mean).all()
        assert np.linalg.eigvalsh(result.covariance).min() > -1e-12


def test_other_units(make):
    scale, shift = np.array([1e6, 1, 1e-6]), np.array([0, 1e9, 0])
    plain = make().fit(gappy(TRAINING)).smooth(X)
    moved = make().fit(gappy(TRAINING) * scale + shift).smooth(X * scale + shift)
    assert_allclose((moved.mean - shift) / scale, plain.mean, atol=1e-4)
    assert_allclose(moved.std / scale, plain.std, atol=1e-4)


def test_two_sensors_on_alternate_rows(make):
    table = TRAINING[:, :2].copy()
    table[::2, 0] = table[1::2, 1] = np.nan
    assert rmse(make().fit_transform(table), TRAINING[:, :2]) < 0.06


def test_a_column_empty_throughout_fit(make):
    with pytest.warns(UserWarning, match=r"\['d'\] are empty.*last observed value, or 0"):
        model = make().fit(frame(TRAINING).assign(d=np.nan))
    table = frame(X).assign(d=np.r_[np.nan, 7.0, np.full(98, np.nan)])
    filled = model.transform(table)
    assert_array_equal(filled[:, :3], make().fit(TRAINING).transform(X))
    assert_array_equal(filled[:, 3], np.r_[0, np.full(99, 7)])
    assert np.isposinf(model.predict_interval(table)[1][:, 3]).all()
    assert_array_equal(model.sample_posterior(table, 2)[1, :, 3], filled[:, 3])
    stream = model.stream()
    assert [stream.update(row).mean[3] for row in table.to_numpy()[:3]] == [0, 7, 7]


def test_a_sequence_empty_throughout(make):
    table = long_frame([TRAINING, np.full((5, 3), np.nan)])
    with pytest.warns(UserWarning, match="sequence 's1'"):
        filled = make().fit_transform(table)
    assert_allclose(filled[-5:], 0, atol=0.1)


def test_the_order_of_sequences_does_not_matter(make):
    sequences = [
        gappy(waves(n, seed), seed=seed).round(1) for seed, n in enumerate([1, 20, 200, 20])
    ]
    expected = make().fit(sequences).transform(X)
    assert_array_equal(make().fit(sequences[::-1]).transform(X), expected)
    interleaved = long_frame(sequences).sample(frac=1, random_state=0)
    # Dates would give seasons their phase, so here they only order the rows.
    assert_array_equal(make(time_step=None).fit(interleaved).transform(frame(X)), expected)
    dated = [
        make().fit(table).transform(frame(X)) for table in (interleaved, long_frame(sequences))
    ]
    assert_array_equal(*dated)


def test_nothing_flows_between_sequences(make):
    model = make().fit(TRAINING)
    assert_allclose(model.transform([X[:50], X[50:]])[1], model.transform(X[50:]), atol=1e-9)


def test_intervals_widen_at_open_ends_and_far_from_the_training_data(make):
    def width(table):
        lower, upper = model.predict_interval(table)
        assert np.isfinite([lower, upper]).all()
        return (upper - lower).mean(axis=1)

    model, table = make().fit(TRAINING), TRUTH.copy()
    table[:30] = table[-30:] = table[50] = np.nan
    assert min(width(table)[:5].mean(), width(table)[-5:].mean()) > 1.15 * width(table)[50]
    assert width(table + 20)[50] > 5 * width(table)[50]


def test_more_neighbours_than_analogs():
    with pytest.warns(UserWarning, match="only 5 analogs"):
        model = AnalogHMMImputer(n_neighbors=10, refine=None).fit(TRAINING[:6])
    assert model.n_neighbors_ == 5
    assert np.isfinite(model.transform(X)).all()


@pytest.mark.parametrize(
    "params",
    [
        {"n_neighbors": 0},
        {"n_neighbors": 2.5},
        {"sigma": "wide"},
        {"sigma": 0},
        {"n_lags": -1},
        {"n_lags": 600},
        {"kernel": "box"},
        {"kernel": np.negative},
        {"max_states": 0},
        {"estimate": "median"},
        {"estimate": "viterbi", "inference": "filter"},
        {"inference": "both"},
        {"refine": "yes"},
        {"observation_noise": -1},
        {"observation_noise": np.nan},
        {"observation_noise": "low"},
        {"observation_noise": [1, 2]},
        {"observation_noise": np.triu(np.ones((3, 3)))},
    ],
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        AnalogHMMImputer(**params).fit(TRAINING)


def test_requests_too_large_for_memory(make):
    model = make().fit(TRAINING)
    for call, parameter in [
        (lambda: model.sample(10**13), "n_steps"),
        (lambda: model.forecast(X, 10**13), "n_steps"),
        (lambda: model.sample_posterior(X, 10**12), "n_draws"),
    ]:
        with pytest.raises(MemoryError, match=f"GiB.*Lower {parameter}"):
            call()


def test_a_catalog_too_large_for_memory(monkeypatch):
    monkeypatch.setattr("skstate._runtime.memory._installed_memory", lambda: 2**27)
    with pytest.raises(MemoryError, match=r"GiB.*Lower n_neighbors"):
        AnalogHMMImputer(n_neighbors=10**6).fit(waves(8000))


def test_a_column_that_was_constant_disturbs_no_other(make):
    model = make().fit(np.column_stack([TRAINING, np.full(600, 1e9)]))
    table = np.column_stack([X, np.r_[np.nan, 5.0, np.full(98, np.nan)]])
    assert_array_equal(
        model.predict_interval(table)[1][:, :3], make().fit(TRAINING).predict_interval(X)[1]
    )
    assert_array_equal(model.transform(table)[:3, 3], [1e9, 5, 5])
    assert_allclose(make().fit_transform(gappy(np.full((50, 2), 3.0))), 3)
