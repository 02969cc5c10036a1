"""
Tune K and the bandwidth
========================

An imputer scores itself on cells that it hides, so a stock search needs no labels. This one
tunes the published analog method. The score is minus the error, in standard deviations.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV

from skstate import AnalogHMMImputer
from skstate.datasets import make_lorenz63
from skstate.model_selection import SequenceKFold
from skstate.plotting import ScoreMapDisplay

truth = make_lorenz63(3000, dt=0.04, random_state=0)
table = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)

search = GridSearchCV(
    AnalogHMMImputer(refine=None),
    {"n_neighbors": [2, 4, 8, 16, 32], "sigma": [0.02, 0.1, 0.5, "std", "median"]},
    cv=SequenceKFold(3),
).fit(table)

ScoreMapDisplay.from_estimator(search)
plt.show()
