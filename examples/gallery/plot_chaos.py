"""
Long gaps in a chaotic system
=============================

The Lorenz system is nonlinear, but it comes back near where it has been. Analogs can follow it
through a gap in which a linear model loses the thread.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skstate import AnalogHMMImputer, KalmanImputer
from skstate.datasets import erase_cells, make_lorenz63
from skstate.plotting import FillDisplay, GapDisplay

truth = pd.DataFrame(make_lorenz63(3300, dt=0.02, random_state=0), columns=["x", "y", "z"])
noisy = truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)
past = noisy[:3000]
table = erase_cells(noisy[3000:], 0.1, random_state=0)
table.iloc[60:120] = table.iloc[190:250] = np.nan

GapDisplay.from_table(table)

# %%
# Both imputers learn from the same past, and are given no equations.

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(9, 5.5), layout="constrained")
for ax, imputer in zip(axes, [KalmanImputer(), AnalogHMMImputer()], strict=True):
    FillDisplay.from_estimator(imputer.fit(past), table, truth[3000:], column="x", ax=ax)
    ax.set_title(type(imputer).__name__, loc="left")
    ax.label_outer()
plt.show()
