from functools import partial

import pytest

from skstate import AnalogHMMImputer

IMPUTERS = {"paper": partial(AnalogHMMImputer, refine=None)}


@pytest.fixture(params=IMPUTERS)
def make(request):
    """The constructor of each imputer."""
    return IMPUTERS[request.param]
