"""
Track a state through a sensor with memory
==========================================

This sensor's error lingers from step to step, whereas the classic Kalman filter takes it for white
noise. Both structures of `~skstate.PairwiseKalman` learn from the same labelled rows.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skstate import PairwiseKalman
from skstate.plotting import InnovationDisplay, StateDisplay

rng = np.random.default_rng(0)
minutes = pd.date_range("2024-03-01", periods=3000, freq="min")
level = pd.Series(lfilter([0.3], [1, -0.97], rng.normal(size=3000)), minutes, name="level")
ringing = lfilter([0.6], [1, -1.2, 0.85], rng.normal(size=3000))
X = pd.DataFrame({"gauge": level + ringing})
train, test = slice(2000), slice(2000, None)

models = {
    "classic": PairwiseKalman(structure="classic").fit(X[train], level[train]),
    "pairwise": PairwiseKalman(n_components=3).fit(X[train], level[train]),
}
figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
for name, model in models.items():
    print(f"{name}: R² = {model.score(X[test], level[test]):.2f}")
    StateDisplay.from_estimator(model, X[2000:2150], level[2000:2150], name=name, ax=ax)

# %%
# The innovations need no true state. Those of the classic filter still ring, which gives it away.

figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharey="col", layout="constrained")
for row, (name, model) in zip(axes, models.items(), strict=True):
    display = InnovationDisplay.from_estimator(model, X[test], ax=row[0])
    display.plot(row[1], kind="autocorrelation").plot(row[2], kind="quantiles")
    row[0].set_title(name, loc="left")
plt.show()
