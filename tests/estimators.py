"""One small setting of each estimator, and everything that it answers."""

import warnings
from functools import partial

import numpy as np
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman

LEARNERS = {
    "kalman": partial(PairwiseKalman, max_iter=4, random_state=0),
    "hmm": partial(DiscreteHMM, n_components=3, n_init=2, max_iter=4, random_state=0),
    "jump": partial(JumpFilter, n_lags=1, n_init=2, max_iter=4, random_state=0),
}
IMPUTERS = {
    "linear": KalmanImputer,
    "refined": AnalogHMMImputer,
    "paper": partial(AnalogHMMImputer, refine=None),
}
TRACKERS = {
    "level": partial(PairwiseKalman, motion="level", random_state=0),
    "robust": partial(PairwiseKalman, motion="level", robust=True, random_state=0),
}
ESTIMATORS = LEARNERS | IMPUTERS | TRACKERS
#: A tracker's rates are per second, so another step changes its rounding, which L-BFGS magnifies.
ROUNDING = dict.fromkeys(ESTIMATORS, 0.0) | {"level": 1e-7, "robust": 1e-3}


def fit(model, *data, **keywords):
    """EM is cut short to keep the tests quick, and may leave a state idle or stuck."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "One of the . states holds only|State . is never left")
        return model.fit(*data, **keywords)


def flat(result):
    """One array, from a table or a list of sequences."""
    result = np.concatenate(result) if isinstance(result, list) else np.asarray(result)
    return result.reshape(-1, result.shape[-1]) if result.ndim == 3 else result


def state(estimate):
    return flat(estimate.proba if estimate.mean is None else estimate.mean)


def answers(model, X, **keywords):
    """The arrays with a row for each of X's, by name."""
    filtered = model.filter(X, **keywords)
    smoothed = model.smooth(X, **keywords)
    found = {"filter": state(filtered), "smooth": state(smoothed)}
    found["score_samples"] = flat(model.score_samples(X, **keywords)).ravel()
    return found if smoothed.std is None else found | {"std": flat(smoothed.std)}


def assert_same(found, expected, tolerance=0.0):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=tolerance, atol=tolerance, err_msg=name)
