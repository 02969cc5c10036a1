"""Models that earlier releases saved open, whole, and answer as they did."""

import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skstate
from skstate._saving import format_1, records, versioned
from skstate._saving.codec import TAG

from ..saved_models import FOLDER, WAYS, answers, as_table, load, quantiles, resumed

#: What follows "format_" in each folder's name: a format's number, and maybe more.
VERSIONS = sorted(folder.name.removeprefix("format_") for folder in FOLDER.glob("format_*"))

# RowWise holds a scikit-learn transformer, which notes the version that saved it.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(version, way="pickle"):
    return load(way, FOLDER / f"format_{version}" / WAYS[way])


@cache
def recorded(version):
    with np.load(FOLDER / f"format_{version}" / "answers.npz") as file:
        return dict(file)


def is_imputer(model):
    return isinstance(model, skstate.AnalogHMMImputer | skstate.KalmanImputer)


def assert_answers_as_recorded(saved, version):
    """To rounding: another processor, or another BLAS, sums in another order."""
    found = {}
    for name, model in saved["models"].items():
        values = recorded(version)[f"{name}.X"]
        X = as_table(name, values)
        own = {"X": values} | answers(model, X) | resumed(saved["streams"][name], X)
        own |= quantiles(name, model, X)
        found |= {f"{name}.{key}": np.asarray(value) for key, value in own.items()}
    assert found.keys() == recorded(version).keys()
    for key, expected in recorded(version).items():
        assert found[key].dtype == expected.dtype, key
        if key.endswith(".score") and is_imputer(saved["models"][key.partition(".")[0]]):
            assert -np.inf < found[key] < 0  # it may learn again, as the installed version does
            continue
        assert_allclose(found[key] * 1.0, expected * 1.0, rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("version", VERSIONS)
def test_models_and_streams_answer_as_they_did(version, way):
    assert_answers_as_recorded(opened(version, way), version)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_old_model_saves_again_and_opens_from_read_only_memory_maps(version, tmp_path):
    joblib.dump(opened(version), tmp_path / "again")
    assert_answers_as_recorded(joblib.load(tmp_path / "again", mmap_mode="r"), version)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("version", VERSIONS)
def test_the_public_objects_saved_beside_a_model_open(version, way):
    saved = opened(version, way)["companions"]
    assert saved["unfitted"].get_params() == skstate.AnalogHMMImputer(7).get_params() | {
        "missing_values": pytest.approx(np.nan, nan_ok=True)
    }
    assert_array_equal(saved["row_wise"].transform(np.array([[2.0]])), [[0.5]])
    assert saved["splitter"].get_n_splits() == 4
    assert saved["scorer"] == skstate.model_selection.MaskedErrorScorer("mae")
    assert type(saved["estimate"]) is skstate.StateEstimate
    assert type(saved["forecast"]) is skstate.Forecast
    assert type(saved["markov_test"]) is skstate.kalman.MarkovTest


@pytest.mark.parametrize("way", WAYS)
def test_forecasts_keep_their_quantiles_and_a_classifier_its_answers(way):
    saved = opened("2_regimes", way)["companions"]
    for forecast, expected in saved["forecasts"]:
        assert_allclose(forecast.quantile(0.01), expected, rtol=1e-6)
    model, sequences, expected = saved["classifier"]
    assert_allclose(model.predict_log_proba(sequences), expected, rtol=1e-5, atol=1e-6)
    with pytest.raises(ValueError, match="forecast again"):
        opened(1, way)["companions"]["forecast"].quantile(0.5)


@pytest.mark.parametrize(("version", "name"), [(1, "refined"), ("2_edges", "edge_nights")])
def test_an_old_imputer_scores_its_training_rows_by_a_new_fit(version, name, monkeypatch):
    model = opened(version)["models"][name]
    rows = model._typed_model().scaler.restore(model._recalled_rows().values)
    fits = []
    refit = type(model)._refit
    monkeypatch.setattr(type(model), "_refit", lambda *a: fits.append(refit(*a)) or fits[-1])
    assert -1 < model.score(rows) < 0
    assert [type(each).__name__ for each in fits] == ["Pipeline"]


def test_an_old_model_can_be_fitted_again():
    for name, model in opened(1)["models"].items():
        if name in ("refined", "linear", "kalman_given", "hmm_given", "jump_given"):
            X = recorded(1)[f"{name}.X"]
            assert_array_equal(model.fit(X).transform(X), clone(model).fit(X).transform(X))


@pytest.mark.parametrize("way", WAYS)
def test_format_1_opens_in_a_process_that_has_not_imported_skstate(way):
    opening = {
        "pickle": "import gzip, pickle; saved = pickle.load(gzip.open(path))",
        "joblib": "import joblib; saved = joblib.load(path)",
        "skops": "import skops.io as io\n"
        "saved = io.load(path, trusted=io.get_untrusted_types(file=path))",
    }
    check = "assert saved['models']['linear'].lags_[0] == 1"
    code = f"import sys; path = sys.argv[1]\n{opening[way]}\n{check}"
    command = [sys.executable, "-W", "ignore", "-c", code, FOLDER / "format_1" / WAYS[way]]
    subprocess.run(command, check=True, cwd=Path(skstate.__file__).parents[1])


def test_models_older_than_some_of_their_parameters_have_the_defaults():
    for model, stream, X, expected in load("pickle", FOLDER / "format_1" / "early.pickle.gz"):
        assert np.isnan(clone(model).missing_values)
        assert model.get_params()["n_jobs"] is None
        smoothed = model.smooth(X)
        uncertainty = smoothed.proba if smoothed.std is None else smoothed.std
        found = [model.transform(X), model.score_samples(X), uncertainty]
        for now, then in zip(found, expected, strict=True):
            assert_allclose(now, then, rtol=1e-5, atol=1e-6)
        assert stream.update(X[-1]).log_likelihood == pytest.approx(expected[1].sum())


def test_no_old_module_name_hides_a_module_of_today():
    root = Path(skstate.__file__).parents[1]
    for name in format_1.old_modules():
        path = root.joinpath(*name.split("."))
        on_disk = path.with_suffix(".py").exists() or (path / "__init__.py").exists()
        assert on_disk == bool(getattr(sys.modules[name], "__file__", None)), name


def tags_in(state):
    if isinstance(state, dict):
        return {state.get(TAG)} | tags_in(list(state.values()))
    return set().union(*map(tags_in, state)) if isinstance(state, list | tuple) else set()


def test_the_fixtures_hold_every_saved_class():
    things = []
    for version in VERSIONS:
        saved = opened(version)
        things += [*saved["models"].values(), *saved["streams"].values()]
        things += [forecast for forecast, _ in saved["companions"].get("forecasts", [])]
    states = [thing.__getstate__() for thing in things]
    assert tags_in(states) >= set(records.CLASSES)


def test_a_newer_format_is_refused(monkeypatch):
    newer = pickle.dumps(skstate.KalmanImputer())
    monkeypatch.setattr(versioned, "FORMAT_VERSION", versioned.FORMAT_VERSION - 1)
    with pytest.raises(ValueError, match="Upgrade skstate"):
        pickle.loads(newer)
