import gzip
import pickle

import joblib
import pytest
from numpy.testing import assert_allclose

from skstate._core import saving

from .saved_models import FOLDER, answers


def load(version):
    with gzip.open(FOLDER / f"format_{version}.pickle.gz") as file:
        return pickle.load(file)


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_models_and_streams_of_every_format_open_and_answer_as_they_did(version):
    for model, stream, X, expected in load(version):
        for now, then in zip(answers(model, X), expected, strict=True):
            assert_allclose(now, then, rtol=1e-5, atol=1e-6)
        assert stream.update(X[-1]).log_likelihood == pytest.approx(expected[1].sum())


def test_joblib_with_read_only_memory_maps(tmp_path):
    for number, (model, _, X, expected) in enumerate(load(saving.FORMAT_VERSION)):
        joblib.dump(model, tmp_path / str(number))
        opened = joblib.load(tmp_path / str(number), mmap_mode="r")
        assert_allclose(opened.transform(X), expected[0], rtol=1e-5, atol=1e-6)


def test_a_newer_format_is_refused(monkeypatch):
    monkeypatch.setattr(saving, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade skstate"):
        load(1)
