"""
Tell the season from the weather
================================

`~skstate.DiscreteHMM` learns from three years of Seattle's daily weather, measured by NOAA, with a
column of text among the numbers. It then labels a fourth year. The dates only order the rows.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from vega_datasets import local_data

from skstate import DiscreteHMM
from skstate.plotting import RegimeDisplay

weather = local_data.seattle_weather().set_index("date")
X = weather[["temp_max", "temp_min"]].assign(sky=np.where(weather.precipitation > 0, "wet", "dry"))
names = np.array(["winter", "spring", "summer", "autumn"])
season = pd.Series(names[X.index.month % 12 // 3], X.index)

model = DiscreteHMM().fit(X.loc[:"2014"], season.loc[:"2014"])
print(model.emission_kinds_)
print(f"Accuracy in 2015: {model.score(X.loc['2015'], season.loc['2015']):.2f}")

RegimeDisplay.from_estimator(model, X.loc["2015"], season.loc["2015"])
plt.show()
