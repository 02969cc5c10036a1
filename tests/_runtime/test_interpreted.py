"""With ``NUMBA_DISABLE_JIT=1``, every estimator gives its compiled results, to rounding."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from skstate import DiscreteHMM, JumpFilter, PairwiseKalman
from skstate._runtime.compilation import JIT_ENABLED
from skstate._runtime.interpreted import UInt64, interpret
from skstate.impute import _holdout

from ..data import gappy, waves
from ..estimators import ESTIMATORS, ROUNDING, answers, assert_same, fit, flat, state
from .sandbox import PACKAGE, finish, start_python

X = gappy(waves(100)[:, :2])
#: The estimators, and settings that take the kernels for large sizes.
VARIANTS = ESTIMATORS | {
    "many states": partial(DiscreteHMM, 9, n_init=1, max_iter=1, random_state=0),
    "large kalman": partial(PairwiseKalman, n_lags=5, max_iter=1, random_state=0),
    "sojourns": partial(JumpFilter, max_sojourn=3, n_init=1, max_iter=1, random_state=0),
}
#: Plain Python is slow, so the imputers are judged on one fold with few rows.
FEW_TRIALS = {"MAX_COPIES": 1, "ENOUGH_STEPS": 1, "MAX_MARGIN": 10}


def all_results(model, sampler):
    """What a model answers, and what ``sampler`` draws."""
    rows = X[:25]
    stream = model.stream()
    forecast = model.forecast(rows, 3)
    results = answers(model, rows) | {
        "transform": flat(model.transform(rows)),
        "forecast": flat(forecast.observation_mean),
        "forecast std": flat(forecast.observation_std),
        "stream": [state(stream.update(row)) for row in rows],
        "draws": sampler.sample_posterior(rows, 2, random_state=0),
        "sample": sampler.sample(10, random_state=0)[0],
    }
    if hasattr(model, "decode"):
        results["decode"] = model.decode(rows)
    return results


def check_against_compiled(path):
    """Runs without the JIT.

    Draws come from the compiled fit. They depend on the signs of a covariance's eigenvectors, which
    the last bit of the parameters can flip.
    """
    assert not JIT_ENABLED
    vars(_holdout).update(FEW_TRIALS)
    for name, (compiled_fit, expected) in pickle.loads(Path(path).read_bytes()).items():
        print(name)
        tolerance = max(1e-7, ROUNDING.get(name, 0))
        assert_same(all_results(fit(VARIANTS[name](), X), compiled_fit), expected, tolerance)


@pytest.mark.filterwarnings("ignore:One of the")
def test_estimators_give_their_compiled_results(tmp_path, monkeypatch):
    for name, value in FEW_TRIALS.items():
        monkeypatch.setattr(_holdout, name, value)
    models = {name: fit(make(), X) for name, make in VARIANTS.items()}
    records = {name: (model, all_results(model, model)) for name, model in models.items()}
    path = tmp_path / "compiled.pickle"
    path.write_bytes(pickle.dumps(records))
    code = f"import {__name__} as tests; tests.check_against_compiled({str(path)!r})"
    finish(start_python(code, PACKAGE.parent, NUMBA_DISABLE_JIT=1))


def test_unsigned_integers_wrap_around_and_stay_indexes():
    large = 0x9E3779B97F4A7C15
    assert UInt64(large) * UInt64(large) + 1 == (large * large + 1) % 2**64
    assert (UInt64(large) ^ (UInt64(large) >> 32)) * 4 < 2**64
    assert "abc"[UInt64(np.True_) + np.int64(1)] == "c"
    assert UInt64(3) * 0.5 == 1.5


def test_division_by_zero_is_silent_and_scalars_are_pythons_own():
    quotient, is_positive = interpret(lambda number: (1 / number, number > 0))(0.0)
    assert type(quotient) is float
    assert quotient == np.inf
    assert is_positive is False
