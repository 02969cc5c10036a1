import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.tsa.stattools import acf

from skstate import DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate.plotting import FillDisplay, GapDisplay, InnovationDisplay, RegimeDisplay, StateDisplay
from skstate.plotting._regimes import HEIGHT
from skstate.preprocessing import RowWise

from .drawn import heights, legend, spans, ticks


def drawn(line):
    return pd.Series(line.get_ydata(), line.get_xdata()).dropna()


def test_the_fill_is_that_of_transform_tied_to_its_neighbours(imputer, table, truth):
    ax = pyplot.subplots()[1]
    display = FillDisplay.from_estimator(imputer, table, truth, coverage=0.8, ax=ax)
    rows = [*range(49, 61), *range(99, 105)]
    assert (display.ax_, display.figure_, ax.get_ylabel()) == (ax, ax.figure, "heat")
    assert_array_equal(drawn(display.line_).index, table.index[rows])
    assert_allclose(drawn(display.line_), imputer.transform(table)[rows, 1])
    assert_allclose(drawn(display.truth_line_), truth.heat.iloc[rows])
    assert_array_equal(display.observed_line_.get_ydata(), table.heat)
    x = date2num(table.index)
    lower, upper = imputer.predict_interval(table, 0.8)
    assert_allclose(spans(display.band_), x[[[49, 60], [99, 101], [102, 104]]], rtol=1e-12)
    assert_allclose(heights(display.band_, x[55]), (lower[55, 1], upper[55, 1]))
    assert legend(ax) == ["observed", "truth", "filled", "80% interval"]


def test_what_transform_leaves_empty_is_not_drawn(table):
    frame = table.drop(table.index[150:160]).assign(note="ok").reset_index()
    frame = pl.from_pandas(frame.sample(frac=1, random_state=0))
    model = KalmanImputer(1, max_gap=3, time_column="when").fit(frame)
    display = FillDisplay.from_estimator(model, frame, column="heat")
    assert_array_equal(drawn(display.line_).index, table.index[99:105])
    assert np.isnan(display.observed_line_.get_ydata()[150:160]).all()


def test_a_lone_observation_gets_a_dot():
    ones = np.ones(4)
    display = FillDisplay(
        time=range(4), observed=[1, np.nan, 1, 1], filled=ones, lower=ones, upper=ones
    )
    assert display.plot() is display
    assert display.observed_line_.get_markevery().tolist() == [True, False, False, False]


@pytest.mark.parametrize("scaler", [StandardScaler(), RowWise(StandardScaler())])
def test_dates_and_names_survive_a_pipeline_in_a_search(table, truth, scaler):
    pipeline = make_pipeline(scaler, "passthrough", KalmanImputer())
    search = GridSearchCV(pipeline, {"kalmanimputer__lags": [1]}, cv=2).fit(table)
    display = FillDisplay.from_estimator(search, table, truth, column="heat")
    assert_array_equal(display.time, table.index)
    assert_allclose(display.filled, search.transform(table)[:, 1])
    assert_allclose(display.truth[:50], display.observed[:50])


def test_sequences_that_a_scaler_hides_are_not_joined(truth):
    long = pd.concat({"a": truth[:100], "b": truth[100:]})
    model = make_pipeline(StandardScaler(), PairwiseKalman()).fit(long[["wind"]], long.heat)
    display = StateDisplay.from_estimator(model, long[["wind"]], long.heat, sequence="b")
    assert_array_equal(display.line_.get_xdata(), truth.index[100:])
    assert_allclose(display.line_.get_ydata(), model.predict(long[["wind"]])[100:])
    assert_array_equal(display.truth, truth.heat[100:])


def test_gaps_are_those_before_a_pipelines_imputer(table, truth):
    model = make_pipeline(KalmanImputer(1), Ridge()).fit(table, truth.wind)
    assert_array_equal(GapDisplay.from_estimator(model, table).missing, table.isna())
    with pytest.raises(TypeError, match=r"got Ridge\. Slice the pipeline"):
        FillDisplay.from_estimator(model, table)


def test_a_state_is_chosen_by_name_and_two_estimates_share_axes(truth):
    X = (truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)).add_prefix("raw_")
    model = PairwiseKalman().fit(X, truth)
    first = StateDisplay.from_estimator(model, X, truth[["heat", "wind"]], column="heat")
    assert_allclose(first.line_.get_ydata(), model.predict(X)[:, 1])
    assert_array_equal(first.truth_line_.get_ydata(), truth.heat)
    bounds = [bound[9, 1] for bound in model.predict_interval(X)]
    assert_allclose(heights(first.band_, date2num(X.index[9])), bounds)
    second = StateDisplay.from_estimator(
        model.set_params(inference="smooth"), X, column=1, ax=first.ax_
    )
    assert second.line_.get_color() != first.line_.get_color()
    assert legend(second.ax_) == ["truth", "filtered", "90% interval", "smoothed", "90% interval"]
    assert second.ax_.get_ylabel() == "heat"
    with pytest.raises(ValueError, match="no column for the state 'heat'"):
        StateDisplay.from_estimator(model, X, truth.wind, column="heat")


@pytest.mark.parametrize("model", [PairwiseKalman(tol=1), JumpFilter(n_init=1), KalmanImputer(1)])
def test_a_denoised_state_has_the_name_of_its_column(table, model):
    display = StateDisplay.from_estimator(model.fit(table), table, column="heat")
    assert_allclose(display.estimate, model.predict(table)[:, 1])


@pytest.mark.parametrize("jumps", [False, True])
def test_regimes_have_the_users_labels(truth, jumps):
    X = truth[["wind"]]
    labels = pd.Series(np.where(truth.wind > 0, "up", "down"), truth.index)
    model = JumpFilter().fit(X, regimes=labels) if jumps else DiscreteHMM().fit(X, labels)
    proba = model.predict_regime_proba(X) if jumps else model.predict_proba(X)
    partial = labels.where(np.arange(240) < 12)
    display = RegimeDisplay.from_estimator(model, X[::-1], partial[::-1])
    assert ticks(display.ax_.yaxis) == ["down", "up"]
    for lane, area in enumerate(display.areas_):
        tops = area.get_paths()[0].vertices[-481:-1:2, 1][::-1]
        assert_allclose((tops + lane) / HEIGHT, proba[:, lane], atol=1e-9)
    assert spans(display.truth_bars_[0]) == []
    assert_allclose(spans(display.truth_bars_[1]), [date2num(X.index[[0, 12]])], rtol=1e-12)


def test_labels_that_the_model_never_saw_get_their_own_lanes(truth):
    X = truth[["wind"]].drop(truth.index[20:30])
    model = DiscreteHMM(n_init=1, random_state=0).fit(X)
    display = RegimeDisplay.from_estimator(model, X, np.where(X.wind > 0, "up", "down"))
    assert ticks(display.ax_.yaxis) == ["0", "1", "down", "up"]
    assert len(spans(display.areas_[0])) == 2


def test_innovation_diagnostics(truth):
    X = truth.assign(push=np.arange(240) % 3)[["push", "wind", "heat"]]
    model = PairwiseKalman(control_columns=["push"]).fit(X, truth.wind.shift() + truth.heat**2)
    errors = model.innovations(X)[:, 1]
    display = InnovationDisplay.from_estimator(model, X, column="heat")
    assert_array_equal(display.line_.get_xdata(), X.index)
    assert_allclose(display.line_.get_ydata(), errors)
    assert display.ax_.get_ylabel() == "innovation of heat"
    display.plot(kind="autocorrelation")
    assert_allclose(display.line_.get_ydata(), acf(errors, adjusted=True, nlags=50)[1:])
    assert_allclose(heights(display.reference_, 0.5)[1], 1.96 / np.sqrt(239), rtol=1e-4)
    normal, ordered = display.plot(kind="quantiles").line_.get_data()
    assert_allclose(stats.norm.cdf(normal), (np.arange(240) + 0.5) / 240)
    assert_allclose(ordered, np.sort(errors))


def test_autocorrelation_counts_missing_steps_in_its_lags():
    errors = np.tile([1, np.nan, -1, np.nan], 4)
    display = InnovationDisplay(time=range(16), innovations=errors).plot(kind="autocorrelation")
    assert_allclose(display.line_.get_ydata(), [np.nan, -1, np.nan, 1])


def test_bad_input_names_the_cure(imputer, table):
    with pytest.raises(NotFittedError):
        FillDisplay.from_estimator(KalmanImputer(), table)
    with pytest.raises(NotFittedError):
        FillDisplay.from_estimator(GridSearchCV(KalmanImputer(), {}), table)
    with pytest.raises(ValueError, match="refit=True"):
        search = GridSearchCV(KalmanImputer(1), {}, cv=2, refit=False).fit(table)
        FillDisplay.from_estimator(search, table)
    with pytest.raises(TypeError, match="needs a DiscreteHMM or a JumpFilter; got KalmanImputer"):
        RegimeDisplay.from_estimator(imputer, table)
    with pytest.raises(ValueError, match="y must be X without its gaps"):
        FillDisplay.from_estimator(imputer, table, table[["heat", "wind"]])
    with pytest.raises(ValueError, match="y must be X without its gaps"):
        FillDisplay.from_estimator(imputer, table, table.heat)
    with pytest.raises(ValueError, match="Choose one of"):
        FillDisplay.from_estimator(imputer, table, column=["heat"])
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        FillDisplay.from_estimator(imputer, table, ax=pyplot.subplots(2)[1])
    with pytest.raises(ValueError, match="kind must be"):
        InnovationDisplay(time=[0, 1], innovations=[0, 1]).plot(kind="acf")
    with pytest.raises(ValueError, match="too few"):
        InnovationDisplay(time=[0, 1], innovations=[0, np.nan]).plot()
    with pytest.raises(ValueError, match=r"shape \(2, 1\), to match time and labels"):
        RegimeDisplay(time=[0, 1], proba=[1, 1], labels=["a"]).plot()


def test_matplotlib_is_optional(monkeypatch):
    code = "import sys, skstate; skstate.plotting.GapDisplay; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r'"skstate\[plot\]"'):
        patch.setitem(sys.modules, "matplotlib", None)
        GapDisplay.from_table([[1.0]])


def test_the_coefficients_of_an_array_have_the_names_that_the_model_gives_them():
    X = np.random.default_rng(0).normal(size=(100, 3))
    model = PairwiseKalman(regressor_columns=[0, 1]).fit(X)
    names = [StateDisplay.from_estimator(model, X, column=j).column_name for j in (0, 1)]
    assert names == ["x0_coefficient", "x1_coefficient"]
    display = StateDisplay.from_estimator(model, X, column="x1_coefficient")
    assert_allclose(display.estimate, model.predict(X)[:, 1])
