"""
Fill real gaps in a seasonal record
===================================

The weekly CO₂ record of Mauna Loa, which comes with statsmodels, lacks many weeks of its first
years. `~skstate.KalmanImputer` finds the lags by itself, and carries the season across the gaps.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

from skstate import KalmanImputer
from skstate.plotting import FillDisplay

table = co2.load_pandas().data
imputer = KalmanImputer().fit(table)
print(f"Time step: {imputer.time_step_}. Lags: {imputer.lags_}")

FillDisplay.from_estimator(imputer, table.loc[:"1965"]).ax_.set_ylabel("CO₂ (ppm)")
plt.show()
