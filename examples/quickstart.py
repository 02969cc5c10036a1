"""Fill gaps in four years of daily weather, measured in Seattle by NOAA.

Erases three-week stretches of each column, tunes the imputer on what is left, fills the gaps,
and compares the fill with the erased values. Saves a plot as quickstart.png.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV
from vega_datasets import local_data

from skstate import AnalogHMMImputer
from skstate.datasets import erase_runs
from skstate.model_selection import SequenceKFold

truth = local_data.seattle_weather().set_index("date").drop(columns="weather")
table = erase_runs(truth, fraction=0.15, length=21, random_state=0)

search = GridSearchCV(
    AnalogHMMImputer().set_output(transform="pandas"),
    {"n_neighbors": [5, 15, 40], "sigma": ["std", "median", 0.5]},
    cv=SequenceKFold(4),
).fit(table)
imputer = search.best_estimator_
filled = imputer.transform(table)
line = table.interpolate(limit_direction="both")

erased = table.isna()
errors = pd.DataFrame(
    {
        name: np.sqrt(((estimate - truth)[erased] ** 2).mean())
        for name, estimate in [("AnalogHMMImputer", filled), ("linear interpolation", line)]
    }
)
print(f"Chosen by cross-validation: {search.best_params_}")
print(f"RMSE on the {erased.sum().sum()} erased cells, in each column's units:")
print(errors.round(2))

lower, upper = (
    pd.DataFrame(bound, table.index, table.columns)[erased]
    for bound in imputer.predict_interval(table, coverage=0.9)
)
figure = Figure(figsize=(10, 5), layout="constrained")
for axes, column in zip(figure.subplots(2, sharex=True), ["temp_max", "temp_min"], strict=True):
    days = slice("2014-01", "2014-12")
    shown = erased.loc[days, column]
    axes.plot(table.loc[days, column], color="black", lw=1, label="observed")
    axes.plot(truth.loc[days, column].where(shown), color="grey", lw=1, label="erased")
    axes.plot(line.loc[days, column].where(shown), "--", color="C1", label="linear")
    axes.plot(filled.loc[days, column].where(shown), color="C0", label="filled")
    band = lower.loc[days, column], upper.loc[days, column]
    axes.fill_between(shown.index, *band, color="C0", alpha=0.2, lw=0, label="90% interval")
    axes.set_ylabel(f"{column} (°C)")
figure.legend(*axes.get_legend_handles_labels(), ncols=5, loc="outside upper center")
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
