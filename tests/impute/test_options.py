import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer, KalmanImputer

from ..data import frame, gappy, waves


@pytest.mark.parametrize(
    ("inference", "left"), [("smooth", np.r_[50:56, 101]), ("filter", np.r_[53:56])]
)
def test_max_gap_counts_steps(make, inference, left):
    table = frame(waves(300))
    table.iloc[np.r_[20:23, 50:56, 101], 0] = np.nan
    model = make(max_gap=3, inference=inference).set_output(transform="pandas")
    filled = model.fit_transform(table.drop(table.index[102:106]))
    assert_array_equal(np.flatnonzero(filled.a.isna()), left)


def test_indicators_mark_the_columns_that_had_gaps_at_fit(make):
    training, new = frame(waves(300)).assign(note="x"), frame(gappy(waves(50))).assign(note="y")
    training.iloc[5, 1] = np.nan
    filled = make(add_indicator=True).fit(training).transform(new)
    assert list(filled) == ["a", "b", "c", "note", "missingindicator_b"]
    pd.testing.assert_series_equal(filled.missingindicator_b, new.b.isna() * 1.0, check_names=False)


def test_bounds_hold_everywhere_but_in_observed_cells(make):
    table = frame(gappy(waves(300), 0.3))
    model, gaps = make(min_value={"a": 0}, max_value=0.5).fit(table), table.isna().to_numpy()
    filled = model.transform(table)
    assert_array_equal(filled[~gaps], table.to_numpy()[~gaps])
    for values in (filled, *model.predict_interval(table), *model.sample_posterior(table, 2)):
        assert values[gaps].max() == 0.5
        assert values[gaps[:, 0], 0].min() == 0
        assert values[gaps[:, 1], 1].min() < -0.5


@pytest.mark.parametrize(
    "params",
    [
        {"lags": 0},
        {"lags": [1.5]},
        {"lags": 500},
        {"max_gap": -1},
        {"min_value": [0, 1]},
        {"max_value": {"z": 1}},
        {"min_value": 2, "max_value": 1},
    ],
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        KalmanImputer(**params).fit(frame(waves(100)))


def test_a_refined_stream_follows_the_mode_as_its_filter_does():
    model, rows = AnalogHMMImputer(estimate="mode").fit(waves(200)), gappy(waves(20, seed=1), 0.4)
    stream = model.stream()
    assert_allclose([stream.update(row).mean for row in rows], model.filter(rows).mean, atol=1e-9)
