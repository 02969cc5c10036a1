"""
Wet spells that follow the temperature
======================================

Seattle's daily rain is often exactly 0, and otherwise skewed, which suits the gamma emission. With
the day's highest temperature as a covariate, `~skstate.DiscreteHMM` learns how the odds of a change
of weather depend on it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax
from vega_datasets import local_data

from skstate import DiscreteHMM

weather = local_data.seattle_weather().set_index("date")[["precipitation", "temp_max"]]
model = DiscreteHMM(emission="gamma", transition_columns=["temp_max"], random_state=0).fit(weather)
rain = weather[["precipitation"]]
plain = DiscreteHMM(emission="gamma", random_state=0).fit(rain)
print(f"BIC {model.bic(weather):.0f} with the covariate, and {plain.bic(rain):.0f} without")

degrees = np.linspace(0, 35)
distance = degrees[:, None, None] - model.params_["transition_center"]
logits = np.log(model.transition_) + distance * model.params_["transition_weights"][..., 0]
transitions = softmax(logits, axis=2)

figure, (odds, year) = plt.subplots(2, figsize=(9, 6), layout="constrained")
odds.plot(degrees, transitions[:, 0, 1], label="a dry spell ends")
odds.plot(degrees, transitions[:, 1, 0], label="a wet spell ends")
odds.set(xlabel="highest temperature (°C)", ylabel="daily probability")
odds.legend()
days = weather.loc["2015"]
year.bar(days.index, days["precipitation"], width=1, color="k")
shade = {"transform": year.get_xaxis_transform(), "alpha": 0.3, "step": "mid", "lw": 0}
year.fill_between(days.index, model.decode(days), label="wet spell", **shade)
year.set(ylabel="rain (mm)")
year.legend()
plt.show()
