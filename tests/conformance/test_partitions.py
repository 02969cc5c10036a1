"""A Dask frame gives what the same table gives in memory, however it is cut."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate._core import em_estimator
from skstate._sequences.partitioned import overlap, sampling

from ..data import frame, gappy, waves
from ..estimators import ESTIMATORS, assert_same, fit

KEYS = {"id_column": "site", "time_column": "date"}
#: The analog model's pruning draws at random, by the row's place in what it is given.
TOLERANCE = dict.fromkeys(ESTIMATORS, 1e-6) | {"refined": 0.05, "paper": 0.05}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_SAMPLE_ROWS", 1200)
    monkeypatch.setattr(sampling, "MIN_STRETCHES", 4)
    monkeypatch.setattr(sampling, "MIN_STRETCH_ROWS", 100)
    with dask.config.set(scheduler="synchronous"):
        yield


def cut(table, *edges):
    """Partitions that end at those rows. Dask knows nothing of their index."""
    bounds = zip([0, *edges], [*edges, len(table)], strict=True)
    parts = [dask.delayed(table.iloc[start:stop]) for start, stop in bounds]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta=table.iloc[:0])


def panel(lengths, order="site"):
    sites = [
        frame(gappy(waves(length, seed), seed=seed)).reset_index().assign(site=f"s{seed}")
        for seed, length in enumerate(lengths)
    ]
    return pd.concat(sites).sort_values(order, kind="stable", ignore_index=True)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_series_is_answered_across_partitions(name):
    table = frame(gappy(waves(5500)))
    table.iloc[2490:2510] = np.nan
    model = fit(ESTIMATORS[name](inference="smooth"), table[:600])
    parts = cut(table, 2500, 2500, 2503)
    expected = model.set_output(transform="pandas").transform(table)
    found = model.transform(parts).compute()
    assert_frame_equal(found, expected, atol=TOLERANCE[name], check_freq=False)


@pytest.mark.parametrize("order", ["site", "date"])
@pytest.mark.parametrize("name", ["linear", "hmm", "kalman", "jump"])
def test_a_panel_keeps_its_rows_and_their_labels(name, order):
    table = panel([300, 40, 500, 120], order)
    table["site"] = table["site"].astype("category")
    model = fit(ESTIMATORS[name](**KEYS), table)
    parts = cut(table, 100, 320, 330, 700)
    predicted = model.predict(parts)
    assert_allclose(predicted.compute(), model.predict(table), atol=1e-9)
    assert_allclose(model.score(parts), model.score(table), rtol=1e-9)
    found = model.transform(parts)
    assert_frame_equal(found.compute(), model.set_output(transform="pandas").transform(table))
    assert_series_equal(found.dtypes, found.compute().dtypes)


def test_transform_and_predict_read_nothing_until_asked():
    table = frame(gappy(waves(300)))
    reads = []
    parts = dd.from_pandas(table, npartitions=3).map_partitions(
        lambda part: reads.append(1) or part, meta=table.iloc[:0]
    )
    model = KalmanImputer().fit(table)
    filled = model.transform(parts)
    model.predict(parts)
    assert not reads
    assert filled.divisions == parts.divisions
    assert filled.count().sum().compute() == table.size


@pytest.mark.parametrize("limits", [{"limit_area": "inside"}, {"max_gap": 2400}])
def test_a_gap_longer_than_the_overlap_is_seen_whole(limits):
    table = frame(waves(9000))
    table.iloc[500:5500, 0] = table.iloc[7000:, 1] = np.nan
    model = KalmanImputer(**limits).fit(table[:500]).set_output(transform="pandas")
    found = model.transform(cut(table, 1000, 3000, 8000)).compute()
    expected = model.transform(table)
    assert_frame_equal(found[:7000], expected[:7000], atol=1e-6, check_freq=False)
    assert_frame_equal(found, expected, atol=0.01, check_freq=False)  # a trend is of all the rows


def test_a_gap_beyond_reach_is_not_silently_taken_for_an_end(monkeypatch):
    monkeypatch.setattr(overlap, "MAX_REACH", 1)
    table = frame(waves(6000))
    table.iloc[300:5900, 0] = np.nan
    model = KalmanImputer(limit_area="inside").fit(table[:300])
    with pytest.warns(UserWarning, match="limit_area takes it to be outside"):
        model.transform(cut(table, 3000)).compute()


@pytest.mark.parametrize("columns", [["a", "b", "c"], ["a"]])
def test_results_line_up_with_files_that_have_no_index(columns, tmp_path):
    table = pd.DataFrame(gappy(waves(800)), columns=list("abc")).assign(y=np.arange(800) // 50 % 2)
    dd.from_pandas(table, npartitions=8).to_parquet(tmp_path, write_index=False)
    parts = dd.read_parquet(tmp_path)
    model = make_pipeline(KalmanImputer(), DiscreteHMM()).fit(parts[columns], parts["y"])
    found = parts.assign(state=model.predict(parts[columns])).compute()
    assert_allclose(found[table.columns], table)
    assert_allclose(found["state"], model.set_output(transform="pandas").predict(table[columns]))


def test_a_partition_of_blank_rows_comes_back():
    table = panel([100])
    table = table.reindex(range(110))
    model = KalmanImputer(**KEYS).fit(table)
    parts = cut(table, 100)
    assert_frame_equal(model.transform(parts).compute(), model.transform(table))
    assert_allclose(model.predict(parts).compute(), model.predict(table))


@pytest.mark.parametrize("kind", [DiscreteHMM, JumpFilter])
def test_a_cut_is_no_start(kind):
    labels = np.arange(3000) // 70 % 2
    table = pd.DataFrame(
        {"a": 40 * labels + np.random.default_rng(0).normal(size=3000), "y": labels}
    )
    parts = cut(table, 1500, 2200)
    name = "y" if kind is DiscreteHMM else "regimes"
    for settings in ({}, {"init": {"start": [1, 0]}, "fixed": ["start"]}):
        found, expected = (
            kind(**settings).fit(each[["a"]], **{name: each["y"]}) for each in (parts, table)
        )
        assert_allclose(found.params_["start"], expected.params_["start"])
    assert_allclose(found.score(parts[["a"]]), found.score(table[["a"]]))


def test_a_left_to_right_chain_is_not_cut_in_silence():
    model = DiscreteHMM(init={"transition": [[0.9, 0.1], [0, 1]]}, n_init=1)
    with pytest.warns(UserWarning, match="learnt in the wrong order"):
        fit(model, cut(pd.DataFrame(waves(2000)), 1000))


def test_an_overlap_may_begin_in_a_state_that_no_sequence_does():
    known = {"transition": [[0.9, 0.1], [0.1, 0.9]], "emission": np.eye(2)}
    model = DiscreteHMM.from_params(start=[1, 0], **known)
    table = pd.DataFrame({"a": np.arange(3000).clip(0, 1)})
    assert_allclose(model.predict(cut(table, 2000)).compute(), table["a"])


@pytest.mark.parametrize(("leaving", "separation"), [(0, 30), (1e-9, 0.3)])
def test_a_model_that_remembers_more_than_the_overlap_says_so(leaving, separation, monkeypatch):
    monkeypatch.setattr(em_estimator, "MAX_OVERLAP", 40)
    transition = [[1 - leaving, leaving], [leaving, 1 - leaving]]
    model = DiscreteHMM.from_params(
        start=[0.5, 0.5], transition=transition, means=[0, separation], covariances=[1, 1]
    )
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=200)})
    with pytest.warns(UserWarning, match="remembers more than the 40 rows"):
        model.predict_proba(cut(table, 100)).compute()


def labelled_panel(order):
    table = panel([250] * 8, order)
    rng = np.random.default_rng(0)
    table["y"] = table["c"].fillna(0) + 0.1 * rng.normal(size=len(table))
    table["label"] = pd.Series(np.where(table["y"] > 0, "up", "down")).mask(table.index % 3 == 0)
    table["weight"] = rng.random(len(table))
    table["u"] = rng.normal(size=len(table))
    return table


EM = {"tol": 1e-9, "max_iter": 500, "random_state": 0} | KEYS
LEARNERS = {
    "hmm": (DiscreteHMM(n_init=2, transition_columns=["u"], **EM), {"y": "label"}),
    "kalman": (PairwiseKalman(control_columns=["u"], **EM), {"y": "y"}),
    "jump": (JumpFilter(control_columns=["u"], **EM), {"y": "y", "regimes": "label"}),
}


@pytest.mark.parametrize("order", ["site", "date"])
@pytest.mark.parametrize("name", LEARNERS)
def test_em_learns_from_every_partition(name, order):
    model, arguments = LEARNERS[name]
    table = labelled_panel(order)
    parts = cut(table, 600, 1300)
    columns = ["site", "date", "a", "b", "u"]
    expected, found = (
        clone(model).fit(each[columns], **{key: each[name] for key, name in arguments.items()})
        for each in (table, parts)
    )
    # The priors, and a JumpFilter's first state and missing lags, are those of the sample.
    learnt = {key: value for key, value in expected.params_.items() if "initial" not in key}
    for key in ("transition_center", "transition_weights"):
        learnt.pop(key, None)
    assert_same({key: found.params_[key] for key in learnt}, learnt, 5e-3)
    assert "2,000" in str(found.summary())
    scores = [
        found.score(each[columns], each[arguments["y"]], sample_weight=each["weight"])
        for each in (table, parts)
    ]
    assert_allclose(*scores, rtol=1e-9)


def test_a_symbol_outside_the_sample_is_learnt():
    rng = np.random.default_rng(0)
    words = rng.choice(list("ab"), 6000).astype(object)
    words[rng.choice(6000, 60, replace=False)] = [f"rare{number}" for number in range(60)]
    table = pd.DataFrame({"word": words, "tag": np.where(words == "a", "x", "y")})
    table.loc[4321, "tag"] = "z"
    parts = cut(table, 3000)
    found, expected = (DiscreteHMM().fit(each[["word"]], each["tag"]) for each in (parts, table))
    assert found.classes_.tolist() == ["x", "y", "z"]
    assert_allclose(found.params_["emission"], expected.params_["emission"])
    unseen = pd.DataFrame({"word": ["a", "new"]})
    assert_allclose(found.score_samples(unseen)[1], expected.score_samples(unseen)[1], atol=0.01)


@pytest.mark.parametrize("imputer", [KalmanImputer, AnalogHMMImputer])
def test_an_imputer_learns_from_stretches_of_every_partition(imputer):
    rng = np.random.default_rng(0)
    profile = rng.normal(size=(17, 2))
    truth = np.tile(profile, (300, 1)) + 0.1 * rng.normal(size=(5100, 2)) + 6
    truth[4444, 0] = -1
    table = pd.DataFrame(truth, columns=["a", "b"])
    table.iloc[2470:2530] = np.nan
    table.loc[:3000, "b"] = np.nan
    parts = cut(table, 1000, 2500, 4000)
    model = imputer(seasons=[17])
    filled = model.fit_transform(parts).compute()
    assert model.column_types_["a"] == "real"
    assert np.abs(filled.to_numpy() - truth)[table.isna()].mean() < 0.12
    assert model.score(parts) == pytest.approx(model.score(table), rel=0.3)


def test_a_small_table_is_fitted_as_in_memory():
    table = panel([200, 300], "date")
    found, expected = (KalmanImputer(**KEYS).fit(each) for each in (cut(table, 100), table))
    assert_frame_equal(found.transform(table), expected.transform(table), check_exact=True)


def test_bad_input_names_its_cure():
    table = frame(gappy(waves(2000)))
    model = fit(PairwiseKalman(max_iter=1), table)
    backwards = cut(pd.concat([table[1200:], table[:1200]]), 800)
    for call in (clone(model).fit, lambda X: model.transform(X).compute()):
        with pytest.raises(ValueError, match="Sort X by time"):
            call(backwards)
    parts = cut(table, 800)
    with pytest.raises(ValueError, match="name it in id_column"):
        model.predict(parts, sequence_ids=np.zeros(2000))
    with pytest.raises(ValueError, match="y must be a Dask series"):
        model.score(parts, table["a"])
    with pytest.raises(ValueError, match="differ in length"):
        model.score(parts, cut(table, 700)["a"])
    with pytest.raises(ValueError, match="feature names should match"):
        model.transform(parts[["a", "c", "b"]])
    with pytest.raises(ValueError, match="State time_step"):
        PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55).predict(parts[["a"]])
    with pytest.raises(TypeError, match=r"compute\(\) first"):
        model.smooth(parts)
