"""What every estimator must do, whatever its model. A new one joins through `ESTIMATORS`."""

from functools import cache

import pytest

from ..data import frame, gappy, waves
from ..estimators import ESTIMATORS, fit

X = gappy(waves(240))
TABLE = frame(X)


@cache
def fitted(name):
    """On `TABLE`. Several tests share it, so none may change it."""
    return fit(ESTIMATORS[name](), TABLE)


@pytest.fixture(params=ESTIMATORS)
def name(request):
    return request.param


@pytest.fixture
def make(name):
    return ESTIMATORS[name]


@pytest.fixture
def model(name):
    return fitted(name)
