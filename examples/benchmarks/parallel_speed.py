"""Two workers against one, on many sequences and on one long one."""

import numpy as np
from models import estimators, gappy_sensors
from sklearn.base import clone
from timing import median_ratio, report

from skstate import AnalogHMMImputer, DiscreteHMM, KalmanImputer


def gain(model: object, method: str, X: np.ndarray, target: float = 1.6) -> None:
    def call(n_jobs: int) -> object:
        answer = getattr(model.set_params(n_jobs=n_jobs), method)(X)
        return answer.history_ if method == "fit" else answer

    np.testing.assert_array_equal(call(1), call(2))
    ratio, took = median_ratio(lambda: call(1), lambda: call(2), 6)
    task = f"{type(model).__name__}.{method}, {X.shape[0]:,} x {X.shape[1]:,} steps"
    report(task, f"{1e3 * took:9.0f} ms {ratio:6.2f} x (target {target})", ratio >= target)


def run() -> None:
    for model in estimators():
        X = gappy_sensors(80 if type(model).__name__ == "AnalogHMMImputer" else 2000, 500)
        gain(clone(model).fit(X[:10]), "transform", X)
        if hasattr(model, "max_iter"):
            gain(model.set_params(max_iter=20), "fit", X[:500])
    long = gappy_sensors(1, 1_000_000)
    for model in (DiscreteHMM(4, random_state=0), KalmanImputer(), AnalogHMMImputer()):
        gain(model.fit(long[:, :5000]), "transform", long, 1.4)
