import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import AnalogHMMImputer
from skstate.model_selection import SequenceKFold
from skstate.preprocessing import RowWise

from ..data import frame, gappy, long_frame, waves
from ..sklearn_checks import assert_conforms, require_routing_to_pipeline_scores

SEQUENCES = [gappy(waves(80, seed), seed=seed) for seed in range(4)]
LONG = long_frame(SEQUENCES)
KEYS = {"id_column": "site", "time_column": "date"}
WAYS = {
    "index": (LONG, {}, {}, StandardScaler().set_output(transform="pandas")),
    "columns": (LONG.reset_index(), KEYS, {}, RowWise(StandardScaler(), **KEYS)),
    "routed": (LONG.to_numpy(), {}, {"sequence_ids": np.repeat(range(4), 80)}, StandardScaler()),
    "list": (SEQUENCES, {}, {}, RowWise(StandardScaler())),
    "cube": (np.array(SEQUENCES), {}, {}, RowWise(StandardScaler())),
}


def test_scikit_learns_checks(make):
    assert_conforms(make())


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_give_sequences_scores_the_same_in_parallel(way, scaled):
    X, keys, params, scaler = WAYS[way]
    if params and scaled:
        require_routing_to_pipeline_scores()
    expected = [
        [
            AnalogHMMImputer(n_neighbors=k, refine=None)
            .fit([SEQUENCES[i] for i in train])
            .score([SEQUENCES[i] for i in test])
            for train, test in SequenceKFold(2).split(SEQUENCES)
        ]
        for k in (3, 8)
    ]
    model = AnalogHMMImputer(n_neighbors=3, refine=None, **keys)
    model = Pipeline([("scale", scaler), ("fill", model)]) if scaled else model
    options = {"cv": SequenceKFold(2, **keys), "n_jobs": 2, "error_score": "raise"}
    with config_context(enable_metadata_routing=bool(params)):
        scores = cross_val_score(model, X, params=params, **options)
        grid = {"fill__" * scaled + "n_neighbors": [3, 8]}
        search = GridSearchCV(model, grid, **options).fit(X, **params)
        filled = search.best_estimator_.transform(X, **params)
    assert_allclose(scores, expected[0], rtol=1e-6)
    assert_allclose(search.cv_results_["mean_test_score"], np.mean(expected, axis=1), rtol=1e-6)
    assert len(filled) == len(X)


def test_a_search_rejects_a_useless_setting():
    grid = {"n_neighbors": [8, 400], "sigma": [100.0]}
    search = GridSearchCV(AnalogHMMImputer(refine=None), grid, cv=TimeSeriesSplit(2))
    assert search.fit(frame(waves(1500))).best_params_["n_neighbors"] == 8


def test_an_imputer_stands_in_front_of_a_regressor(make):
    truth = waves(600)
    X, y = gappy(truth, 0.3), truth @ [1, 2, 3]
    assert make_pipeline(make(), Ridge()).fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.98
