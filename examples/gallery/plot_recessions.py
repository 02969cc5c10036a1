"""
Find recessions without labels
==============================

`~skstate.JumpFilter` splits the US quarters of statsmodels' macro data into two regimes, by
growth and by the change in unemployment.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

from skstate import JumpFilter
from skstate.plotting import RegimeDisplay

macro = macrodata.load_pandas().data
macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q")
X = pd.DataFrame({"growth": 100 * np.log(macro.realgdp).diff(), "unemployment": macro.unemp.diff()})

model = JumpFilter(n_regimes=2, inference="smooth", random_state=0).fit(X)
names = ["slump", "expansion"]  # regimes are numbered by rising growth
slump = pd.Series(model.predict_regime(X) == 0, X.index)
print(pd.DataFrame(model.params_["observation_offset"], names, X.columns).round(2))
print("Slumps begin in", *slump.index[slump & ~slump.shift(fill_value=False)])

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
top.plot(X.index.to_timestamp(), X.growth, color="0.15", lw=1)
top.set_ylabel("GDP growth (%)")
RegimeDisplay.from_estimator(model, X, ax=bottom)
bottom.set_yticklabels(names)
plt.show()
