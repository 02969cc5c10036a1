import dataclasses
import gzip
import pickle

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skstate._saving import versioned

from .data import gappy, long_frame, waves
from .estimators import ESTIMATORS, fit
from .saved_models import FOLDER, answers, models


@pytest.fixture(scope="module")
def fresh():
    table = long_frame([gappy(waves(60, seed)) for seed in range(2)])
    words = table.assign(word=np.where(table["a"] > 0, "up", "down"))
    named = [(fit(make(), table), table[:20]) for make in ESTIMATORS.values()]
    return [*models(), *named, (fit(ESTIMATORS["hmm"](), words, words["word"]), words[:20])]


def load(version):
    with gzip.open(FOLDER / f"format_{version}.pickle.gz") as file:
        return pickle.load(file)


@pytest.mark.parametrize("version", range(1, versioned.FORMAT_VERSION + 1))
def test_models_and_streams_of_every_format_open_and_answer_as_they_did(version):
    for model, stream, X, expected in load(version):
        for now, then in zip(answers(model, X), expected, strict=True):
            assert_allclose(now, then, rtol=1e-5, atol=1e-6)
        assert stream.update(X[-1]).log_likelihood == pytest.approx(expected[1].sum())


def test_joblib_with_read_only_memory_maps(tmp_path):
    for number, (model, _, X, expected) in enumerate(load(versioned.FORMAT_VERSION)):
        joblib.dump(model, tmp_path / str(number))
        opened = joblib.load(tmp_path / str(number), mmap_mode="r")
        assert_allclose(opened.transform(X), expected[0], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("way", ["pickle", "joblib", "skops"])
def test_fresh_models_and_streams_round_trip(way, fresh, tmp_path):
    for model, X in fresh:
        stream, path = model.stream(), tmp_path / way
        stream.update(X[0] if isinstance(X, np.ndarray) else X[:1])
        if way == "skops":
            skops.io.dump((model, stream), path)
            ours = [
                name
                for name in skops.io.get_untrusted_types(file=path)
                if name.startswith("skstate.")
            ]
            opened, resumed = skops.io.load(path, trusted=ours)
        elif way == "joblib":
            opened, resumed = joblib.load(joblib.dump((model, stream), path)[0])
        else:
            opened, resumed = pickle.loads(pickle.dumps((model, stream)))
        for now, then in zip(answers(opened, X), answers(model, X), strict=True):
            assert_array_equal(now, then)
        row = X[1] if isinstance(X, np.ndarray) else X[1:2]
        assert resumed.update(row).log_likelihood == pytest.approx(
            stream.update(row).log_likelihood
        )


def foreign_parts(thing):
    """Whatever in a saved state is no array, number, text, plain container or record of ours."""
    if isinstance(thing, dict | list | tuple):
        parts = [*thing, *thing.values()] if isinstance(thing, dict) else thing
    elif dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("skstate."):
        parts = vars(thing).values()
    else:
        return (
            [] if isinstance(thing, np.ndarray | np.generic | str | int | float | None) else [thing]
        )
    return [found for part in parts for found in foreign_parts(part)]


def test_fitted_state_is_plain_data_with_a_version(fresh):
    for model, _ in fresh:
        state = model.__getstate__()
        assert state["_format_version"] == versioned.FORMAT_VERSION
        assert not foreign_parts(state)


def test_parameters_younger_than_a_saved_model_have_their_defaults():
    for model, *_ in load(1):
        assert np.isnan(clone(model).missing_values)
        assert model.get_params()["n_jobs"] is None


def test_a_newer_format_is_refused(monkeypatch):
    monkeypatch.setattr(versioned, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade skstate"):
        load(1)
