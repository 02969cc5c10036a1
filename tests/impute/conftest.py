from functools import partial

import pytest

from skstate import AnalogHMMImputer, KalmanImputer

IMPUTERS = {
    "paper": partial(AnalogHMMImputer, refine=None),
    "refined": AnalogHMMImputer,
    "linear": KalmanImputer,
}


@pytest.fixture(params=IMPUTERS)
def make(request):
    """The constructor of each imputer."""
    return IMPUTERS[request.param]
