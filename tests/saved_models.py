"""Write tests/saved/format_<version>.pickle.gz: models, their input, and what they answer."""

import gzip
import pickle
from pathlib import Path

import numpy as np
from sklearn.base import clone

from skstate import AnalogHMMImputer, DiscreteHMM, JumpFilter, KalmanImputer, PairwiseKalman
from skstate._saving.versioned import FORMAT_VERSION
from skstate.datasets import make_lorenz63

from .data import gappy, waves

FOLDER = Path(__file__).parent / "saved"


def answers(model, X):
    result = model.smooth(X)
    return [
        model.transform(X),
        model.score_samples(X),
        result.proba if result.std is None else result.std,
    ]


def models():
    X, y = gappy(waves(200)[:, :2]), waves(200)[:, 2]
    timed = np.column_stack([np.delete(np.arange(201.0), 50), X])
    counted = np.column_stack([X, np.digitize(y, [-0.5, 0.5]), np.round(3 + 3 * y).clip(0)])
    lorenz = make_lorenz63(1500, dt=0.02, random_state=0)
    known = {"start": [1, 0], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    yield AnalogHMMImputer(refine=None, time_column=0).fit(timed), timed[30:70]
    yield AnalogHMMImputer(add_indicator=True).fit(X), X[30:70]
    yield AnalogHMMImputer(6, sigma="std", n_lags=0).fit(lorenz), gappy(lorenz[:40] + 0.01, 0.5)
    yield KalmanImputer(min_value=-1).fit(X), X[30:70]
    yield PairwiseKalman(n_lags=2).fit(X, y), X[30:70]
    yield clone(PairwiseKalman.from_correlations(0.8, 0.5, 0.3, 0.4)), X[30:70, :1]
    yield DiscreteHMM(emission={3: "poisson"}, random_state=0).fit(counted), counted[30:70]
    yield DiscreteHMM.from_params(**known, means=[0, 1], covariances=[1, 2]), X[30:70, :1]
    yield JumpFilter(n_lags=1, max_sojourn=4, random_state=0).fit(X, y), X[30:70]


if __name__ == "__main__":
    records = []
    for model, X in models():
        stream = model.stream()
        for row in X[:-1]:
            stream.update(row)
        records.append((model, stream, X, answers(model, X)))
    FOLDER.mkdir(exist_ok=True)
    with gzip.open(FOLDER / f"format_{FORMAT_VERSION}.pickle.gz", "xb") as file:
        pickle.dump(records, file, protocol=4)
