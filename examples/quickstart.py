"""Fill gaps in four years of daily weather, measured in Seattle by NOAA.

Erases three-week stretches of each column, fills the gaps, and compares the fill with the erased
values. Saves a plot as quickstart.png.
"""

import numpy as np

from skstate import AnalogHMMImputer
from skstate.datasets import erase_runs
from skstate.plotting import FillDisplay

try:
    import pandas as pd
    from matplotlib.figure import Figure
    from vega_datasets import local_data
except ImportError as error:
    raise SystemExit(f'{error}. Run: pip install ".[examples]"') from None

truth = local_data.seattle_weather().set_index("date").drop(columns="weather")
table = erase_runs(truth, fraction=0.15, length=21, random_state=0)

imputer = AnalogHMMImputer().set_output(transform="pandas")
filled = imputer.fit_transform(table)
line = table.interpolate(limit_direction="both")

erased = table.isna()
errors = pd.DataFrame(
    {
        name: np.sqrt(((estimate - truth)[erased] ** 2).mean())
        for name, estimate in [("AnalogHMMImputer", filled), ("linear interpolation", line)]
    }
)
print(f"Column types: {imputer.column_types_}")
print(f"Seasons: {imputer.seasons_}")
print(f"RMSE on the {erased.sum().sum()} erased cells, in each column's units:")
print(errors.round(2))

figure = Figure(figsize=(9, 6.4), layout="constrained")
units = {"temp_max": "°C", "temp_min": "°C", "precipitation": "mm"}
for ax, column in zip(figure.subplots(3, sharex=True), units, strict=True):
    FillDisplay.from_estimator(imputer, table, truth, column=column, ax=ax)
    ax.set(xlim=pd.to_datetime(["2014-01-01", "2014-12-31"]), ylabel=f"{column} ({units[column]})")
    ax.label_outer()
for ax in figure.axes[1:]:
    ax.get_legend().remove()
figure.savefig("quickstart.png", dpi=90)
print("Saved quickstart.png")
